/* Preloaded into a node, to give it a full disk or a wrong clock without any privilege.
 *
 * $FAULT_CONTROL names a file of two 64-bit integers, which the campaign changes while the node runs:
 * whether the disk is full, and the seconds to add to the clock. $FAULT_FOLDER is what lies on that disk.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <semaphore.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

#define NEXT(name) static __typeof__(name) *next; if (!next) next = dlsym(RTLD_NEXT, #name)

static struct control { int64_t is_full, clock_offset; } calm;
static volatile struct control *control = &calm;
static const char *folder = "";

__attribute__((constructor)) static void start(void) {
    int file = open(getenv("FAULT_CONTROL"), O_RDONLY);
    control = mmap(NULL, sizeof calm, PROT_READ, MAP_SHARED, file, 0);
    if (control == MAP_FAILED) abort();
    close(file);
    folder = getenv("FAULT_FOLDER");
}

/* As on a real disk, bytes can still be written over. A negative offset is the file's position. */
static int lacks_room(int file, off64_t offset, size_t count) {
    char link[64], path[4096] = "";
    struct stat status;
    if (!control->is_full || fstat(file, &status) || !S_ISREG(status.st_mode)) return 0;
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (readlink(link, path, sizeof path - 1) < 0 || strncmp(path, folder, strlen(folder))) return 0;
    if (offset < 0) offset = fcntl(file, F_GETFL) & O_APPEND ? status.st_size : lseek64(file, 0, SEEK_CUR);
    if (offset + (off64_t)count <= status.st_size) return 0;
    errno = ENOSPC;
    return 1;
}

ssize_t write(int file, const void *data, size_t count) {
    NEXT(write);
    return lacks_room(file, -1, count) ? -1 : next(file, data, count);
}

ssize_t pwrite64(int file, const void *data, size_t count, off64_t offset) {
    NEXT(pwrite64);
    return lacks_room(file, offset, count) ? -1 : next(file, data, count, offset);
}

int clock_gettime(clockid_t clock, struct timespec *now) {
    NEXT(clock_gettime);
    int failed = next(clock, now);
    if (!failed && clock == CLOCK_REALTIME) now->tv_sec += control->clock_offset;
    return failed;
}

int gettimeofday(struct timeval *now, void *zone) {
    struct timespec exact;
    clock_gettime(CLOCK_REALTIME, &exact);
    *now = (struct timeval){exact.tv_sec, exact.tv_nsec / 1000};
    return 0;
}

time_t time(time_t *copy) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return copy ? *copy = now.tv_sec : now.tv_sec;
}

/* The kernel reads a deadline by the true clock. */
int sem_timedwait(sem_t *semaphore, const struct timespec *deadline) {
    NEXT(sem_timedwait);
    return next(semaphore, &(struct timespec){deadline->tv_sec - control->clock_offset, deadline->tv_nsec});
}
