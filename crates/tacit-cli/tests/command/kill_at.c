// Preloaded into a process, this kills it at its file operation number KILL_AT. A write is cut in half first.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static int is_due(void) {
    static long count;
    return __atomic_add_fetch(&count, 1, __ATOMIC_SEQ_CST) == atol(getenv("KILL_AT"));
}

#define COUNTED(name, parameters, arguments) \
    int name parameters {                    \
        if (is_due()) raise(SIGKILL);        \
        return REAL(name) arguments;         \
    }

COUNTED(mkdir, (const char *path, mode_t mode), (path, mode))
COUNTED(rmdir, (const char *path), (path))
COUNTED(rename, (const char *from, const char *to), (from, to))
COUNTED(unlink, (const char *path), (path))
COUNTED(unlinkat, (int folder, const char *path, int flags), (folder, path, flags))
COUNTED(ftruncate64, (int file, off64_t length), (file, length))

// A kill loses nothing that was written, so a sync is only one more place to stop at.
int fsync(int file) { return is_due() ? raise(SIGKILL) : 0; }
int fdatasync(int file) { return fsync(file); }

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    mode_t mode = flags & O_CREAT ? va_arg(rest, mode_t) : 0;
    va_end(rest);
    if (flags & O_CREAT && is_due()) raise(SIGKILL);
    return REAL(open64)(path, flags, mode);
}

ssize_t write(int file, const void *bytes, size_t count) {
    struct stat about;
    if (fstat(file, &about) == 0 && S_ISREG(about.st_mode) && is_due()) {
        REAL(write)(file, bytes, count / 2);
        raise(SIGKILL);
    }
    return REAL(write)(file, bytes, count);
}
