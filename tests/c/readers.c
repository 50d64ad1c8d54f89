/* readers SECONDS FILE...: reads every file directly and as fast as it can, each in a thread of its own, then
 * prints the bytes a second that each got. The last file is read in much larger pieces, by two threads. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

struct reader {
    int fd;
    size_t piece;
    _Atomic long bytes;
};

static void *read_on(void *argument) {
    struct reader *reader = argument;
    void *buffer = aligned_alloc(4096, reader->piece);
    for (off_t at = 0;;) {
        ssize_t length = pread(reader->fd, buffer, reader->piece, at);
        if (length < 0) abort();
        at = length ? at + length : 0;
        reader->bytes += length;
    }
}

int main(int count, char **arguments) {
    int seconds = atoi(arguments[1]);
    struct reader *readers = calloc(count, sizeof *readers);
    long before[count];
    pthread_t thread;
    for (int i = 2; i < count; i++)
        readers[i] = (struct reader){open(arguments[i], O_RDONLY | O_DIRECT), i == count - 1 ? 1 << 19 : 1 << 16, 0};
    for (int i = 2; i <= count; i++) pthread_create(&thread, NULL, read_on, &readers[i < count ? i : i - 1]);
    sleep(1);
    for (int i = 2; i < count; i++) before[i] = readers[i].bytes;
    sleep(seconds);
    for (int i = 2; i < count; i++) printf("%ld\n", (readers[i].bytes - before[i]) / seconds);
    return 0;
}
