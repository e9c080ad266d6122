#include "base/free_memory.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/file.h"
#include "base/log.h"

#define NO_LIMIT (1ULL << 62) /* v1 writes a little under 2^63 */

/* The number after `key`, which starts a line; or `otherwise`. */
static uint64_t number_after(const char *text, const char *key, uint64_t otherwise)
{
    for (const char *line = text; line; line = strchr(line, '\n')) {
        line += *line == '\n';
        if (strncmp(line, key, strlen(key)) != 0)
            continue;
        char *end;
        uint64_t number = strtoull(line + strlen(key), &end, 10);
        return end == line + strlen(key) ? otherwise : number;
    }
    return otherwise;
}

struct memory_room free_memory_of_machine(void)
{
    char text[4096];
    if (file_read_text("/proc/meminfo", text, sizeof(text)) <= 0) {
        uint64_t page = (uint64_t)sysconf(_SC_PAGESIZE);
        return (struct memory_room){page * (uint64_t)sysconf(_SC_PHYS_PAGES),
                                    page * (uint64_t)sysconf(_SC_AVPHYS_PAGES)};
    }
    return (struct memory_room){KIB(number_after(text, "MemTotal:", 0)),
                                KIB(number_after(text, "MemAvailable:", 0))};
}

static bool read_control(const char *folder, const char *name, char *text, size_t room)
{
    char path[PATH_MAX];
    bool found = (size_t)snprintf(path, sizeof(path), "%s/%s", folder, name) < sizeof(path) &&
                 file_read_text(path, text, room) >= 0;
    if (!found)
        text[0] = '\0';
    return found;
}

static uint64_t read_amount(const char *folder, const char *name, uint64_t otherwise)
{
    char text[32];
    read_control(folder, name, text, sizeof(text));
    return number_after(text, "", otherwise);
}

static bool has_parent(const char *folder)
{
    char *copy = must_format("%s", folder);
    bool found = cgroup_go_up(copy);
    free(copy);
    return found;
}

static bool read_v1(const char *folder, uint64_t limit, struct memory_room *room)
{
    char stat[8192];
    if (limit >= NO_LIMIT && has_parent(folder))
        return false;
    read_control(folder, "memory.stat", stat, sizeof(stat));
    /* A container sees nothing above its own cgroup but the lowest limit there. */
    if (limit >= NO_LIMIT)
        limit = number_after(stat, "hierarchical_memory_limit ", NO_LIMIT);
    uint64_t cache =
        number_after(stat, "total_inactive_file ", 0) + number_after(stat, "total_active_file ", 0);
    uint64_t used = excess_u64(read_amount(folder, "memory.usage_in_bytes", 0), cache);
    *room = (struct memory_room){limit, excess_u64(limit, used)};
    return limit < NO_LIMIT;
}

static bool read_v2(const char *folder, struct memory_room *room)
{
    char stat[8192];
    uint64_t limit = min_u64(read_amount(folder, "memory.max", NO_LIMIT),
                             read_amount(folder, "memory.high", NO_LIMIT));
    if (limit >= NO_LIMIT)
        return false;
    read_control(folder, "memory.stat", stat, sizeof(stat));
    uint64_t cache = number_after(stat, "inactive_file ", 0) +
                     number_after(stat, "active_file ", 0) +
                     number_after(stat, "slab_reclaimable ", 0);
    uint64_t used = excess_u64(read_amount(folder, "memory.current", 0), cache);
    *room = (struct memory_room){limit, excess_u64(limit, used)};
    return true;
}

bool free_memory_of_cgroup(const char *folder, struct memory_room *room)
{
    uint64_t v1_limit = read_amount(folder, "memory.limit_in_bytes", 0);
    return v1_limit ? read_v1(folder, v1_limit, room) : read_v2(folder, room);
}

struct memory_room free_memory_here(void)
{
    struct memory_room least = free_memory_of_machine(), room;
    char *mounts = cgroup_read_mounts(), *folder = cgroup_folder_in(mounts, 0);
    free(mounts);
    for (bool more = folder != NULL; more; more = cgroup_go_up(folder))
        if (free_memory_of_cgroup(folder, &room) && room.free_bytes < least.free_bytes)
            least = room;
    free(folder);
    return least;
}

bool cgroup_go_up(char *folder)
{
    char *slash = strrchr(folder, '/');
    if (!slash)
        return false;
    char *marker = must_format("%.*s/cgroup.procs", (int)(slash - folder), folder);
    bool is_cgroup = access(marker, F_OK) == 0;
    free(marker);
    if (is_cgroup)
        *slash = '\0';
    return is_cgroup;
}

static bool lists_memory(const char *list)
{
    char *padded = must_format(",%s,", list);
    bool found = strstr(padded, ",memory,") != NULL;
    free(padded);
    return found;
}

/* Lines are ID:CONTROLLERS:PATH. Where v1 has the memory controller, v2 cannot. */
static char *find_membership(const char *memberships, bool *is_v1)
{
    char *copy = must_format("%s", memberships), *path = NULL;
    *is_v1 = false;
    for (char *rest = copy, *line; !*is_v1 && (line = strsep(&rest, "\n"));) {
        strsep(&line, ":");
        const char *controllers = strsep(&line, ":");
        if (line && (!*controllers || lists_memory(controllers))) {
            free(path);
            path = must_format("%s", line);
            *is_v1 = *controllers;
        }
    }
    free(copy);
    return path;
}

/* mountinfo writes a space as \040, and a backslash as \134. */
static char *unescape(char *field)
{
    char *to = field;
    for (const char *from = field; *from; to++) {
        bool is_escape = from[0] == '\\' && strspn(from + 1, "01234567") >= 3;
        *to = *from;
        if (is_escape)
            *to = (char)((from[1] - '0') << 6 | (from[2] - '0') << 3 | (from[3] - '0'));
        from += is_escape ? 4 : 1;
    }
    *to = '\0';
    return field;
}

/* A line is ID PARENT DEVICE ROOT POINT ... - TYPE SOURCE OPTIONS. */
static char *folder_in_mount(char *line, const char *path, bool is_v1)
{
    const char *tail = strstr(line, is_v1 ? " - cgroup " : " - cgroup2 ");
    if (!tail || (is_v1 && !lists_memory(strrchr(tail, ' ') + 1)))
        return NULL;
    char *fields[5];
    for (size_t i = 0; i < COUNT_OF(fields); i++)
        if (!(fields[i] = strsep(&line, " ")))
            return NULL;
    const char *root = unescape(fields[3]);
    size_t length = strcmp(root, "/") == 0 ? 0 : strlen(root);
    if (strncmp(path, root, length) != 0 || (path[length] && path[length] != '/'))
        return NULL;
    const char *below = path + length;
    if (strncmp(below, "/../", 4) == 0 || strcmp(below, "/..") == 0)
        return NULL; /* outside our cgroup namespace */
    return must_format("%s%s", unescape(fields[4]), strcmp(below, "/") == 0 ? "" : below);
}

char *cgroup_locate(const char *mounts, const char *memberships)
{
    bool is_v1;
    char *path = find_membership(memberships, &is_v1), *folder = NULL;
    char *copy = must_format("%s", mounts);
    for (char *rest = copy, *line; path && !folder && (line = strsep(&rest, "\n"));)
        folder = folder_in_mount(line, path, is_v1);
    free(copy);
    free(path);
    return folder;
}

static char *read_whole(const char *path)
{
    char *text = NULL;
    size_t room = 0;
    FILE *file = fopen(path, "re");
    if (!file || getdelim(&text, &room, '\0', file) < 0) {
        free(text);
        text = must_format("%s", "");
    }
    if (file)
        fclose(file);
    return text;
}

char *cgroup_read_mounts(void)
{
    return read_whole("/proc/self/mountinfo");
}

char *cgroup_folder_in(const char *mounts, pid_t pid)
{
    char path[32] = "/proc/self/cgroup";
    if (pid)
        snprintf(path, sizeof(path), "/proc/%d/cgroup", pid);
    char *memberships = read_whole(path), *folder = cgroup_locate(mounts, memberships);
    free(memberships);
    return folder;
}
