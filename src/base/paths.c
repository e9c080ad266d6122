#include "base/paths.h"

#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/log.h"

char *companion_path(const char *name)
{
    static const char *const folders[] = {
        ".",
        ("../" MEMBLADE_PRIVATE_DIR),
        "../../bin",
        "../../../bin",
    };
    char self[PATH_MAX] = "";
    char *slash =
        readlink("/proc/self/exe", self, sizeof(self) - 1) > 0 ? strrchr(self, '/') : NULL;
    if (slash)
        *slash = '\0';
    for (size_t i = 0; slash && i < COUNT_OF(folders); i++) {
        char *guess = must_format("%s/%s/%s", self, folders[i], name);
        char *path = realpath(guess, NULL);
        free(guess);
        if (path)
            return path;
    }
    log_error("cannot find %s near %s; run make, or install memblade again", name, self);
    return NULL;
}
