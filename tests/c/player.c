/* player FILE BYTES_PER_SECOND: reads at a steady rate with pread, and counts as reserv-load does. */
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

struct counters {
    uint64_t ready, paused, bytes, operations, late;
};

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int count, char **words) {
    static char block[65536];
    if (count != 3) return 2;
    int shared = open(getenv("RESERV_LOAD_COUNTERS"), O_RDWR);
    volatile struct counters *counters = mmap(0, sizeof *counters, PROT_READ | PROT_WRITE, MAP_SHARED, shared, 0);
    int film = open(words[1], O_RDONLY);
    if (counters == MAP_FAILED || film < 0) return 1;
    counters->ready = 1;
    for (double due = now();; due += sizeof block / atof(words[2])) {
        double wait = due - now();
        if (wait > 0) usleep(wait * 1e6);
        if (pread(film, block, sizeof block, counters->bytes) != sizeof block) return 0;
        counters->late += now() - due > 1;
        counters->bytes += sizeof block;
        counters->operations++;
    }
}
