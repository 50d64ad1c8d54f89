/* Reads a film at a guaranteed rate, and speeds up when there is room.
 *
 *   cc play.c -lreserv -o play && ./play FILM
 */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <reserv.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static void check(int result)
{
    if (result != 0) {
        fprintf(stderr, "play: %s\n", reserv_error());
        exit(errno == ENOSPC || errno == EDQUOT ? 3 : 1);
    }
}

int main(int argc, char **argv)
{
    char queue[4096], block[65536];
    uint64_t kbit;
    int collect;

    int film = argc == 2 ? open(argv[1], O_RDONLY) : -1;
    if (film < 0) {
        fputs("usage: play FILM\n", stderr);
        return 2;
    }
    setlinebuf(stdout);

    check(reserv_requirement_get(film, &kbit));
    if (kbit == 0)
        check(reserv_requirement_set(film, kbit = 1500));
    check(reserv_queue_create_and_set(film, 0));
    check(reserv_queue_get(film, queue, sizeof queue));
    printf("%" PRIu64 " kbit/s in %s\n", kbit, queue);

    /* Keep the queue while the film is closed, and bind the new descriptor to it. */
    check(reserv_collect_set(queue, 0));
    close(film);
    film = open(argv[1], O_RDONLY);
    check(reserv_queue_set(film, queue));
    check(reserv_collect_set(queue, 1));
    check(reserv_collect_get(queue, &collect));
    printf("reopened, collect %d\n", collect);

    /* Fast forward needs twice the rate. */
    char share[32];
    snprintf(share, sizeof share, "%" PRIu64, 2 * kbit);
    while (reserv_share_set(queue, share) != 0) {
        check(errno == ENOSPC ? 0 : -1);
        puts("waiting for room");
        check(reserv_share_wait(queue, share));
    }

    long long total = 0;
    for (ssize_t count; (count = read(film, block, sizeof block)) > 0;)
        total += count;
    printf("read %lld bytes at %s kbit/s or more\n", total, share);
    return 0;
}
