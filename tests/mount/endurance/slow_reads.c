// Slows down reads of shards, for LD_PRELOAD. For a disk in DIR:
//   while DIR.slow exists, each read takes 100 ms and adds a byte to that file;
//   while DIR.asleep exists, reads wait, and each adds a byte to that file first.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static int mark(const char *path) {
    int file = open(path, O_WRONLY | O_APPEND | O_CLOEXEC);
    if (file < 0) return 0;
    int is_marked = write(file, ".", 1) == 1;
    close(file);
    return is_marked;
}

ssize_t pread64(int descriptor, void *buffer, size_t count, off64_t offset) {
    char link[64], path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    char *shards = readlink(link, path, sizeof path - 1) > 0 ? strstr(path, "/shards/") : NULL;
    if (shards) {
        strcpy(shards, ".slow");
        if (mark(path)) usleep(100000);
        strcpy(shards, ".asleep");
        if (mark(path)) while (access(path, F_OK) == 0) usleep(10000);
    }
    ssize_t (*next)(int, void *, size_t, off64_t) = dlsym(RTLD_NEXT, "pread64");
    return next(descriptor, buffer, count, offset);
}
