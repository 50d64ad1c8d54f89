/* Times what the broker costs. Each line of input names a kind of work and a count, and gets the time
 * of one round in tenths of a nanosecond. The arguments are an untagged file and a tagged one. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static char buffer[4096];

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e9 + time.tv_nsec;
}

static long must(long result) {
    if (result < 0) perror("cost"), exit(1);
    return result;
}

int main(int count, char **arguments) {
    if (count != 3) return 2;
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    int listener = socket(AF_INET, SOCK_STREAM, 0), near = socket(AF_INET, SOCK_STREAM, 0);
    must(bind(listener, (void *)&address, sizeof address) | listen(listener, 1));
    must(getsockname(listener, (void *)&address, &(socklen_t){sizeof address}));
    must(connect(near, (void *)&address, sizeof address));
    must(setsockopt(near, IPPROTO_TCP, 1 /* TCP_NODELAY */, &(int){1}, sizeof(int)));
    int far = must(accept(listener, NULL, NULL)), file = must(open(arguments[1], O_RDWR)), stream = -1;

    char kind[32], *nothing[] = {"true", NULL};
    for (int rounds; scanf("%31s %d", kind, &rounds) == 2; fflush(stdout)) {
        double start = now();
#define WORK(name) if (!strcmp(kind, name)) for (int round = 0; round < rounds; round++)
        WORK("open") close(must(open(arguments[1], O_RDONLY)));
        WORK("read") must(pread(file, buffer, sizeof buffer, 0));
        WORK("write") must(pwrite(file, buffer, sizeof buffer, 0));
        WORK("socket") must(write(near, buffer, sizeof buffer)), must(read(far, buffer, sizeof buffer));
        WORK("open-tagged") stream = must(open(arguments[2], O_RDONLY));
        WORK("close-tagged") must(close(stream));
        WORK("start") {
            pid_t child;
            must(-posix_spawn(&child, "/bin/true", NULL, NULL, nothing, environ));
            must(waitpid(child, NULL, 0));
        }
        printf("%.0f\n", (now() - start) * 10 / rounds);
    }
    return 0;
}
