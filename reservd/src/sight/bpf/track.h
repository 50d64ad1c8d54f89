/* SPDX-License-Identifier: MIT OR Apache-2.0 */
/* What both probes keep for an open file. track.rs reads it. */

#include <stdbool.h>
#include <linux/bpf.h>
#include <bpf/bpf_core_read.h>
#include <bpf/bpf_helpers.h>
#include <bpf/bpf_tracing.h>

/* The kernel lets only a program under such a licence read its memory. */
char licence[] SEC("license") = "Dual MIT/GPL";
/* The SHA-256 of the sources, by which a test tells that the object is up to date. */
char digest[] SEC("sources") = SOURCES;

#define MOST_OPEN_FILES 8192
/* That of SMB. A longer one is a sendfile that asks for far more than its socket takes. */
#define LARGEST_REQUEST (8 << 20)
/* Threads that serve one reader may take its requests out of order by so many bytes, and so many requests more. */
#define DISORDER_BYTES (1 << 20)
#define DISORDER_REQUESTS 3

struct track {
	/* Each probe has its own use for this. */
	__u64 tag;
	/* The process, in the upper half, and the thread that last used the file. */
	__u64 task;
	/* Where the last request began, and its length. */
	__u64 start, length;
	/* The sum of the steps from one request to the next, without seeks. A length says only what was asked for. */
	__u64 transferred;
	/* One more than where the last request before a seek began, or 0. */
	__u64 left;
};

/* When it is full, it drops the track that was used longest ago. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, MOST_OPEN_FILES);
	__uint(key_size, sizeof(__u64));
	__uint(value_size, sizeof(struct track));
} tracks SEC(".maps");

static __always_inline void advance(struct track *track, __u64 start, __u64 length)
{
	__s64 step = start - track->start;
	__s64 disorder = DISORDER_BYTES + (track->length > LARGEST_REQUEST ? 0 : DISORDER_REQUESTS * track->length);

	if (step < -disorder || step > (__s64)track->length + disorder)
		track->left = track->start + 1;
	else
		track->transferred += step;
	track->task = bpf_get_current_pid_tgid();
	track->start = start;
	track->length = length;
}
