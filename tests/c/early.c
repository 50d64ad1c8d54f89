/* A library whose constructor opens and reads $EARLY_FILE, and leaves it open. */
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

__attribute__((constructor)) static void start(void) {
    char byte;
    if (read(open(getenv("EARLY_FILE"), O_RDONLY), &byte, 1) != 1) abort();
}
