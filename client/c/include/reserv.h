/* reserv from C: the fcntl commands of Eclipse/BSD, as functions. Link with -lreserv.
 *
 * Every function returns 0, or -1 with errno set and an explanation in reserv_error():
 *
 *   ENOSPC      refused by admission      EACCES   not yours
 *   EDQUOT      over your quota           EINVAL   unreadable, or the wrong kind of queue
 *   ENODATA     the file has no tag       ENOENT   no such reservation, or no daemon
 *   EOPNOTSUPP  not managed here          EINTR    a signal ended a wait
 *   ERANGE      the buffer is too small
 *
 * A reservation is named by its path, with or without the mount point. The daemon is found through
 * RESERV_SOCKET. The functions may be called from any thread, but not from a signal handler.
 */
#ifndef RESERV_H
#define RESERV_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Stand in line for room instead of failing with ENOSPC. */
#define RESERV_WAIT 1

/* F_QUEUE_GET: the path of the queue that fd uses. */
int reserv_queue_get(int fd, char *path, size_t size);

/* F_QUEUE_SET: binds a file or socket to an existing queue of its disk or link. */
int reserv_queue_set(int fd, const char *queue);

/* F_QUEUE_CREATE_AND_SET: makes a queue of the file's requirement and binds fd to it, until the
 * last copy of fd is closed. flags is 0 or RESERV_WAIT. */
int reserv_queue_create_and_set(int fd, int flags);

/* F_RREQ_GET and F_RREQ_SET: the file's requirement in kbit/s, 0 for none. These need no daemon. */
int reserv_requirement_get(int fd, uint64_t *kbit);
int reserv_requirement_set(int fd, uint64_t kbit);

/* F_COLLECT_GET and F_COLLECT_SET: 1 if the reservation goes with its last reference, else 0. */
int reserv_collect_get(const char *reservation, int *collect);
int reserv_collect_set(const char *reservation, int collect);

/* Writes "MIN" or "MIN WEIGHT", in any unit that a share file takes. */
int reserv_share_set(const char *reservation, const char *share);

/* F_SHARE_WAIT: blocks until reserv_share_set could succeed. Someone else may still get there first. */
int reserv_share_wait(const char *reservation, const char *share);

/* Why this thread's last call failed. The text lasts until its next call. */
const char *reserv_error(void);

#ifdef __cplusplus
}
#endif

#endif
