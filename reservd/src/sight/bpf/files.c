// SPDX-License-Identifier: MIT OR Apache-2.0
/*
 * Runs at each read and write, at each page fault, and at the last close of a file. It keeps a track for each open
 * file of the watched filesystems, tagged with its inode, and sends a record when one begins or ends. It needs BTF.
 */

#include "track.h"

/* The loader finds where these fields are in the running kernel. */
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct super_block { __u32 s_dev; };
struct inode { struct super_block *i_sb; unsigned long i_ino; __s64 i_size; };
struct qstr { const unsigned char *name; };
struct dentry { struct dentry *d_parent; struct qstr d_name; };
struct path { struct dentry *dentry; };
struct file { struct path f_path; struct inode *f_inode; unsigned int f_flags; };
struct vm_area_struct { struct file *vm_file; };
struct vm_fault { struct vm_area_struct *vma; };
struct task_struct { unsigned int flags; char comm[16]; int *set_child_tid; void *worker_private; };
struct kthread { void *data; };
#pragma clang attribute pop

#define PF_KTHREAD 0x00200000
#define AF_INET 2
#define AF_INET6 10
#define MOST_NAMES 24
#define NAME_BYTES 256

/* The loader sets these. */
const volatile __u64 page_bytes, smallest_file;

/* The first 24 bytes of a sockaddr_in or a sockaddr_in6. */
struct address {
	__u16 family, port;
	__u32 ipv4, ipv6[4];
};

struct closed {
	struct track track;
	__u64 id;
};

struct opened {
	struct track track;
	__u64 id, filesystem, open_flags, is_write;
	/* The client that the kernel's NFS server reads for, or zeros. */
	struct address client;
	/* The file's own name, and those of the folders above it in its filesystem. */
	__u64 depth;
	char names[MOST_NAMES][NAME_BYTES];
};

/* By the kernel's device number. The value says whether NFS clients are to be told apart. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 4096);
	__uint(key_size, sizeof(__u64));
	__uint(value_size, sizeof(__u64));
} filesystems SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} records SEC(".maps");

/* Pipes, sockets and most other files are not. */
static __always_inline bool is_large(struct inode *inode)
{
	return inode && inode->i_size >= smallest_file;
}

/*
 * A thread of the NFS server is started with its request, a struct svc_rqst. That type belongs to a module, so the
 * loader does not know it. But only pointers come before the client's address, and none of them ends in such bits.
 */
static __always_inline void find_client(struct address *client)
{
	struct task_struct *task = (void *)bpf_get_current_task();
	struct kthread *thread;
	__u64 *request;
	char name[5];

	if (!(BPF_CORE_READ(task, flags) & PF_KTHREAD))
		return;
	BPF_CORE_READ_INTO(&name, task, comm);
	if (name[0] != 'n' || name[1] != 'f' || name[2] != 's' || name[3] != 'd' || name[4])
		return;
	/* Linux 5.17 moved it. */
	if (bpf_core_field_exists(task->worker_private))
		thread = BPF_CORE_READ(task, worker_private);
	else
		thread = (void *)BPF_CORE_READ(task, set_child_tid);
	request = BPF_CORE_READ(thread, data);
	for (int word = 0; word < 12; word++) {
		bpf_probe_read_kernel(client, sizeof(*client), request + word);
		if (client->family == AF_INET || client->family == AF_INET6)
			return;
	}
	client->family = 0;
}

/* The NFS server shares one open file among its clients. So its tracks are by inode and address, without the port. */
static __always_inline __u64 id_of_client(struct address *client, __u64 filesystem, __u64 inode)
{
	const __u64 mixer = 0x5bd1e995;
	__u64 id = ((inode * mixer + filesystem) * mixer + client->ipv4) * mixer;

	for (int part = 0; part < 4 && client->family == AF_INET6; part++)
		id = (id + client->ipv6[part]) * mixer;
	/* No struct file has such an address. */
	return id >> 1;
}

static __always_inline void copy_names(struct opened *record, struct dentry *entry)
{
	record->depth = 0;
#pragma unroll
	for (int depth = 0; depth < MOST_NAMES; depth++) {
		struct dentry *parent = BPF_CORE_READ(entry, d_parent);

		if (parent == entry)
			break;
		bpf_probe_read_kernel_str(record->names[depth], NAME_BYTES, BPF_CORE_READ(entry, d_name.name));
		record->depth = depth + 1;
		entry = parent;
	}
}

/* Moves the file's track on to this request, or begins one. The offset is read only if the file is watched. */
static __always_inline int note(struct file *file, const __s64 *offset, __u64 length, bool is_write)
{
	struct inode *inode = file->f_inode;
	__u64 id = (__u64)file, filesystem, start = 0, *sees_clients;
	struct address client = {};
	struct opened *record;
	struct track *track;

	if (!is_large(inode))
		return 0;
	filesystem = inode->i_sb->s_dev;
	sees_clients = bpf_map_lookup_elem(&filesystems, &filesystem);
	if (!sees_clients)
		return 0;
	if (*sees_clients)
		find_client(&client);
	if (client.family)
		id = id_of_client(&client, filesystem, inode->i_ino);
	bpf_probe_read_kernel(&start, sizeof(start), offset);

	track = bpf_map_lookup_elem(&tracks, &id);
	if (track && track->tag == inode->i_ino) {
		advance(track, start, length);
		return 0;
	}
	/* If the ring is full no track is made, so that the next request tries again. */
	record = bpf_ringbuf_reserve(&records, sizeof(*record), 0);
	if (!record)
		return 0;
	struct track first = { inode->i_ino, bpf_get_current_pid_tgid(), start, length };

	bpf_map_update_elem(&tracks, &id, &first, BPF_ANY);
	record->track = first;
	record->id = id;
	record->filesystem = filesystem;
	record->open_flags = file->f_flags;
	record->is_write = is_write;
	record->client = client;
	copy_names(record, file->f_path.dentry);
	bpf_ringbuf_submit(record, 0);
	return 0;
}

SEC("fentry/rw_verify_area")
int BPF_PROG(reserv_call, int is_write, struct file *file, const __s64 *offset, __u64 length)
{
	return note(file, offset, length, is_write);
}

/* One sendfile can last for a whole film. Since Linux 6.5 only these two see its steps. ZFS has the second. */
SEC("fentry/filemap_splice_read")
int BPF_PROG(reserv_splice, struct file *file, const __s64 *offset, void *pipe, __u64 length)
{
	return note(file, offset, length, false);
}

SEC("fentry/copy_splice_read")
int BPF_PROG(reserv_copy, struct file *file, const __s64 *offset, void *pipe, __u64 length)
{
	return note(file, offset, length, false);
}

/* The pages are those around the fault. */
SEC("fentry/filemap_map_pages")
int BPF_PROG(reserv_fault, struct vm_fault *fault, __u64 first_page, __u64 last_page)
{
	struct file *file = fault->vma->vm_file;
	__s64 offset = last_page * page_bytes;

	return file ? note(file, &offset, page_bytes, false) : 0;
}

SEC("fentry/locks_remove_file")
int BPF_PROG(reserv_close, struct file *file)
{
	struct closed record = { .id = (__u64)file };
	struct track *track;

	if (!is_large(file->f_inode))
		return 0;
	track = bpf_map_lookup_elem(&tracks, &record.id);
	if (!track)
		return 0;
	record.track = *track;
	bpf_map_delete_elem(&tracks, &record.id);
	bpf_ringbuf_output(&records, &record, sizeof(record), 0);
	return 0;
}
