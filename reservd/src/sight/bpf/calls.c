// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * Runs at each system call, and moves the tracks that the daemon has made for some descriptors. Their key is the
 * process, in the upper half, and the descriptor. The tag is one more than the descriptor that was last sent to.
 *
 * It knows none of the kernel's types, so it needs no BTF.
 */

#include "track.h"

#define CALLS 8
#define NONE (~0ull)

/* A call that names an offset. All but `number` and `is_pointer` say where an argument is among the saved registers. */
struct call {
	__u64 number, descriptor, offset, is_pointer, length, sink;
};

/* The loader sets them for the architecture. */
const volatile struct call calls[CALLS];

static __always_inline __u64 argument(const char *registers, __u64 place, __u64 otherwise)
{
	if (place != NONE)
		bpf_probe_read_kernel(&otherwise, sizeof(otherwise), registers + place);
	return otherwise;
}

SEC("raw_tracepoint/sys_enter")
int reserv_syscall(struct bpf_raw_tracepoint_args *context)
{
	const char *registers = (const char *)context->args[0];
	const volatile struct call *call = NULL;
	struct track *track;
	__u64 key, start;

#pragma unroll
	for (int index = 0; index < CALLS; index++)
		if (calls[index].number == context->args[1])
			call = &calls[index];
	if (!call)
		return 0;
	key = bpf_get_current_pid_tgid() >> 32 << 32 | (__u32)argument(registers, call->descriptor, 0);
	track = bpf_map_lookup_elem(&tracks, &key);
	if (!track)
		return 0;
	start = argument(registers, call->offset, 0);
	/* A call with no offset of its own moves the descriptor's, which /proc shows. */
	if (call->is_pointer ? bpf_probe_read_user(&start, sizeof(start), (void *)start) : start == NONE)
		return 0;
	if (!track->task)
		track->start = start;
	advance(track, start, argument(registers, call->length, 0));
	track->tag = (__u32)(argument(registers, call->sink, NONE) + 1);
	return 0;
}
