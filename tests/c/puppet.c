/* An ordinary program for the broker to live in. Each line of input is a command, and gets one number in
 * reply: the result, or minus the errno. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/sendfile.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

int __open_2(const char *, int), __open64_2(const char *, int);
int __openat_2(int, const char *, int), __openat64_2(int, const char *, int);

static char word[4][512];
static char *sleeper[] = {"sleep", "600", NULL};
static FILE *stream;
static void *mapping;
static volatile int opens_in_handler;

static int is(int index, const char *name) { return strcmp(word[index], name) == 0; }
static int number(int index) { return atoi(word[index]); }
static int keep(FILE *opened) { return (stream = opened) ? fileno(opened) : -1; }

static int open_by(const char *path) {
    if (is(0, "open")) return open(path, O_RDONLY);
    if (is(0, "open64")) return open64(path, O_RDONLY);
    if (is(0, "openat")) return openat(AT_FDCWD, path, O_RDONLY);
    if (is(0, "openat64")) return openat64(AT_FDCWD, path, O_RDONLY);
    if (is(0, "__open_2")) return __open_2(path, O_RDONLY);
    if (is(0, "__open64_2")) return __open64_2(path, O_RDONLY);
    if (is(0, "__openat_2")) return __openat_2(AT_FDCWD, path, O_RDONLY);
    if (is(0, "__openat64_2")) return __openat64_2(AT_FDCWD, path, O_RDONLY);
    if (is(0, "creat")) return creat(path, 0640);
    if (is(0, "creat64")) return creat64(path, 0640);
    if (is(0, "fopen")) return keep(fopen(path, "r"));
    if (is(0, "fopen64")) return keep(fopen64(path, "r"));
    if (is(0, "freopen")) return keep(freopen(path, "r", fopen("/dev/null", "r")));
    if (is(0, "freopen64")) return keep(freopen64(path, "r", fopen("/dev/null", "r")));
    if (is(0, "open-path")) return open(path, O_PATH);
    if (is(0, "open-new")) return open(path, O_WRONLY | O_CREAT, 0640);
    if (is(0, "open-empty")) return open(path, O_WRONLY | O_CREAT | O_TRUNC, 0640);
    if (is(0, "open-only-new")) return open(path, O_WRONLY | O_CREAT | O_EXCL, 0640);
    if (is(0, "openat-empty")) return openat(AT_FDCWD, path, O_RDWR | O_CREAT | O_TRUNC, 0640);
    if (is(0, "fopen-empty")) return keep(fopen(path, "wb"));
    if (is(0, "freopen-empty")) return keep(freopen(path, "w+", fopen("/dev/null", "r")));
    abort();
}

/* Opens, reads and closes. Fails if a call does, or if one that succeeds changes errno. */
static int use(const char *path) {
    char byte;
    errno = EDOM;
    int fd = open(path, O_RDONLY);
    return fd >= 0 && read(fd, &byte, 1) == 1 && close(fd) == 0 && errno == EDOM ? 0 : -1;
}

static void use_in_handler(int signal) {
    (void)signal;
    int before = errno;
    opens_in_handler += use(word[1]) == 0;
    errno = before;
}

static void ignore(int signal) { (void)signal; }

/* Interrupts the allocator and the broker itself with a handler that uses the file. */
static int use_under_signals(void) {
    signal(SIGALRM, use_in_handler);
    for (int round = 1; round <= 30; round++) {
        setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = 17 * round}, NULL);
        while (opens_in_handler < round) {
            void *volatile block = malloc(100000);
            free(block);
            if (round % 2 && use(word[1])) return -1;
        }
    }
    return opens_in_handler;
}

static void *use_then_keep(void *unused) {
    (void)unused;
    return (void *)(long)(use(word[1]) == 0 && open(word[1], O_RDONLY) >= 0);
}

static int in_threads(void) {
    pthread_t threads[64];
    long done = 0, one;
    for (int i = 0; i < 64; i++) pthread_create(&threads[i], NULL, use_then_keep, NULL);
    for (int i = 0; i < 64; i++) pthread_join(threads[i], (void **)&one), done += one;
    return done;
}

static void *read_for_ever(void *fd) {
    char byte;
    return (void *)read(*(int *)fd, &byte, 1);
}

static int cancel_a_read(void) {
    int ends[2];
    pthread_t thread;
    void *result;
    if (pipe(ends) || pthread_create(&thread, NULL, read_for_ever, ends)) return -1;
    usleep(20000);
    pthread_cancel(thread);
    pthread_join(thread, &result);
    return result == PTHREAD_CANCELED;
}

static int connect_to(int type) {
    struct sockaddr_in four = {.sin_family = AF_INET, .sin_port = htons(number(2))};
    struct sockaddr_in6 six = {.sin6_family = AF_INET6, .sin6_port = four.sin_port};
    int is_four = inet_pton(AF_INET, word[1], &four.sin_addr);
    inet_pton(AF_INET6, word[1], &six.sin6_addr);
    int fd = socket(is_four ? AF_INET : AF_INET6, type, 0);
    return connect(fd, is_four ? (void *)&four : (void *)&six, is_four ? sizeof four : sizeof six) ? -1 : fd;
}

/* Moves some bytes from one descriptor to another, by the means that the command names. */
static int move(int from, int to, int length) {
    static char buffer[65536], other[65536];
    int ends[2];
    if (is(0, "sendfile")) return sendfile(to, from, NULL, length);
    if (is(0, "splice")) {
        if (pipe(ends)) return -1;
        length = splice(from, NULL, ends[1], NULL, length, 0);
        return splice(ends[0], NULL, to, NULL, length, 0);
    }
    length = read(from, buffer, length);
    if (is(0, "fwrite")) return fwrite(buffer, 1, length, stream) == (size_t)length ? length : -1;
    return write(to, is(0, "copy") ? buffer : memcpy(other, buffer, length), length);
}

/* Sends an RTP packet that holds a slice of an H.264 key frame. */
static int send_rtp(int fd) {
    char packet[100] = {[0] = 0x80, [1] = 96, [12] = 0x65, [13] = 0x88};
    struct iovec part = {packet, sizeof packet};
    struct mmsghdr message = {.msg_hdr = {.msg_iov = &part, .msg_iovlen = 1}};
    if (is(2, "send")) return send(fd, packet, sizeof packet, 0);
    if (is(2, "sendto")) return sendto(fd, packet, sizeof packet, 0, NULL, 0);
    if (is(2, "sendmsg")) return sendmsg(fd, &message.msg_hdr, 0);
    return sendmmsg(fd, &message, 1, 0) == 1 ? (int)message.msg_len : -1;
}

/* `filter CALL ACTION MEANS`: installs a seccomp filter that answers one system call with the action. */
static int install_filter(void) {
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ, number(1), 0, 1),
        BPF_STMT(BPF_RET, strtoul(word[2], NULL, 10)),
        BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog program = {4, steps};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)) return -1;
    /* Sandboxes find out what the kernel supports in this way. */
    if (syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, NULL) != -1 || errno != EFAULT) abort();
    if (is(3, "prctl")) return prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program);
    return syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, &program);
}

/* Takes this many MiB of memory for good. */
static int take_memory(size_t mebibytes) {
    char *block = mmap(NULL, mebibytes << 20, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (block == MAP_FAILED) return -1;
    for (size_t at = 0; at < mebibytes << 20; at += 4096) block[at] = 1;
    return 0;
}

static int start_child(void) {
    pid_t child = -1;
    if (is(0, "spawn")) posix_spawnp(&child, "sleep", NULL, NULL, sleeper, environ);
    if (is(0, "fork") && (child = fork()) == 0) pause();
    if (is(0, "vfork") && (child = vfork()) == 0) {
        close(number(1));
        execvp("sleep", sleeper);
        _exit(1);
    }
    return child;
}

static int obey(void) {
    if (strstr(word[0], "open") || strstr(word[0], "creat")) return open_by(word[1]);
    if (is(0, "close")) return close(number(1));
    if (is(0, "fclose")) return fclose(stream);
    if (is(0, "fflush")) return fflush(stream);
    if (is(0, "ferror")) return ferror(stream);
    if (is(0, "clearerr")) return clearerr(stream), 0;
    if (is(0, "chroot")) return chroot(word[1]);
    if (is(0, "take")) return take_memory(number(1));
    if (is(0, "filter")) return install_filter();
    if (is(0, "close_range")) return close_range(3, ~0U, 0);
    if (is(0, "close-all")) {
        for (int fd = 3; fd < 1024; fd++) close(fd);
        return 0;
    }
    if (is(0, "dup")) return dup(number(1));
    if (is(0, "dup2")) return dup2(number(1), number(2));
    if (is(0, "mmap")) return -((mapping = mmap(NULL, 4096, PROT_READ, MAP_SHARED, number(1), 0)) == MAP_FAILED);
    if (is(0, "munmap")) return munmap(mapping, 4096);
    if (is(0, "fork") || is(0, "vfork") || is(0, "spawn")) return start_child();
    if (is(0, "kill")) return kill(number(1), SIGKILL) || waitpid(number(1), NULL, 0) < 0 ? -1 : 0;
    if (is(0, "exec")) return execl("/proc/self/exe", "puppet", word[1], word[2], NULL);
    if (is(0, "use")) return use(word[1]);
    if (is(0, "signals")) return use_under_signals();
    if (is(0, "threads")) return in_threads();
    if (is(0, "cancel")) return cancel_a_read();
    if (is(0, "handle")) return sigaction(SIGUSR1, &(struct sigaction){.sa_handler = ignore}, NULL);
    if (is(0, "tcp")) return connect_to(SOCK_STREAM);
    if (is(0, "udp")) return connect_to(SOCK_DGRAM);
    if (is(0, "tos")) return setsockopt(number(1), IPPROTO_IP, IP_TOS, &(int){0x10}, sizeof(int));
    if (is(0, "rtp")) return send_rtp(number(1));
    if (is(0, "sendfile") || is(0, "splice") || is(0, "copy") || is(0, "transform") || is(0, "fwrite"))
        return move(number(1), number(2), number(3));
    abort();
}

int main(int count, char **arguments) {
    /* `exec N PATH`: opens the file and starts again, N times over. */
    if (count == 3) {
        int left = atoi(arguments[1]);
        if (left > 0 && open(arguments[2], O_RDONLY | O_CLOEXEC) >= 0) {
            sprintf(word[1], "%d", left - 1);
            execl("/proc/self/exe", "puppet", word[1], arguments[2], NULL);
        }
        printf("%d\n", left);
        fflush(stdout);
    }
    for (char line[2048]; fgets(line, sizeof line, stdin); fflush(stdout)) {
        sscanf(line, "%511s %511s %511s %511s", word[0], word[1], word[2], word[3]);
        int result = obey();
        printf("%d\n", result < 0 ? -errno : result);
    }
    return 0;
}
