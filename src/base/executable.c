#include "base/executable.h"

#include <elf.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/syscall.h"

#define MAX_INTERPRETERS 4

union file_start {
    Elf64_Ehdr elf;
    char text[256];
};

static const char *privilege_obstacle(const char *path, const struct stat *status)
{
    if ((status->st_mode & S_ISUID) && status->st_uid != SYS(getuid, 0))
        return "is setuid";
    if ((status->st_mode & S_ISGID) && (status->st_mode & S_IXGRP) &&
        status->st_gid != SYS(getgid, 0))
        return "is setgid";
    if (SYS(getuid, 0) != 0 && SYS(getxattr, path, "security.capability", 0, 0) > 0)
        return "has file capabilities, like a setuid program";
    return NULL;
}

static const char *elf_obstacle(long fd, const Elf64_Ehdr *header, const char *path)
{
    if (header->e_ident[EI_CLASS] != ELFCLASS64 || header->e_machine != EM_X86_64)
        return "is not an x86-64 program";
    for (unsigned i = 0; i < header->e_phnum; i++) {
        Elf64_Phdr segment = {0};
        SYS(pread64, fd, &segment, sizeof(segment), header->e_phoff + i * sizeof(segment));
        if (segment.p_type != PT_INTERP)
            continue;
        char loader[128] = "";
        SYS(pread64, fd, loader, sizeof(loader) - 1, segment.p_offset);
        return strstr(loader, "ld-musl") ? "uses musl instead of glibc" : NULL;
    }
    return strstr(path, "ld-linux") ? NULL : "is statically linked";
}

const char *executable_obstacle(const char *path)
{
    union file_start starts[2];
    for (int depth = 0; depth < MAX_INTERPRETERS; depth++) {
        struct stat status = {0};
        if (SYS(stat, path, &status) < 0 || !S_ISREG(status.st_mode) || SYS(access, path, X_OK) < 0)
            return NULL; /* exec will say what is wrong */
        long fd = SYS(open, path, O_RDONLY | O_CLOEXEC);
        if (fd < 0)
            return privilege_obstacle(path, &status);
        union file_start *start = memset(&starts[depth % 2], 0, sizeof(*start));
        SYS(read, fd, start, sizeof(*start) - 1);
        const char *obstacle = NULL;
        if (memcmp(start->text, ELFMAG, SELFMAG) == 0) {
            obstacle = privilege_obstacle(path, &status);
            obstacle = obstacle ? obstacle : elf_obstacle(fd, &start->elf, path);
        }
        SYS(close, fd);
        if (memcmp(start->text, "#!", 2) != 0)
            return obstacle;
        char *interpreter = start->text + 2 + strspn(start->text + 2, " \t");
        interpreter[strcspn(interpreter, " \t\n")] = '\0';
        path = interpreter;
    }
    return NULL;
}
