#include "host/vault/history.h"

#include <dirent.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "base/log.h"

/* Then the boot id, machine, lineage and state folder, and the name of each store. */
#define LIFE_FORMAT "memblade life 1"
#define ID_DIGITS 16

const char *history_folder(void)
{
    static char path[PATH_MAX - ID_DIGITS - 1];
    const char *chosen = getenv("MEMBLADE_HISTORY_DIR");
    const char *service = getenv("STATE_DIRECTORY");
    const char *state = getenv("XDG_STATE_HOME");
    const char *home = getenv("HOME");
    if (chosen)
        snprintf(path, sizeof(path), "%s", chosen);
    else if (service)
        snprintf(path, sizeof(path), "%.*s/lives", (int)strcspn(service, ":"), service);
    else if (geteuid() == 0 || (!state && !home))
        snprintf(path, sizeof(path), "/var/lib/memblade/lives-%u", geteuid());
    else
        snprintf(path, sizeof(path), "%s%s/memblade/lives", state ? state : home,
                 state ? "" : "/.local/state");
    return path;
}

static const char *path_of(uint64_t host_id, char path[PATH_MAX])
{
    snprintf(path, PATH_MAX, "%s/%016" PRIx64, history_folder(), host_id);
    return path;
}

uint64_t *history_list(size_t *count)
{
    uint64_t *ids = NULL;
    *count = 0;
    DIR *folder = opendir(history_folder());
    if (!folder)
        return NULL;
    for (const struct dirent *entry; (entry = readdir(folder));) {
        if (strlen(entry->d_name) != ID_DIGITS)
            continue;
        ids = must_resize(ids, *count + 1, sizeof(*ids));
        ids[(*count)++] = strtoull(entry->d_name, NULL, 16);
    }
    closedir(folder);
    return ids;
}

bool history_has(uint64_t host_id)
{
    char path[PATH_MAX];
    return access(path_of(host_id, path), F_OK) == 0;
}

bool history_is_older_than(uint64_t host_id, uint64_t seconds)
{
    char path[PATH_MAX];
    struct stat status;
    return stat(path_of(host_id, path), &status) == 0 &&
           status.st_mtime < time(NULL) - (time_t)seconds;
}

static uint64_t take_number(struct wire_buffer *fields)
{
    const char *text = fields_take(fields);
    return text ? strtoull(text, NULL, 16) : 0;
}

bool history_load(uint64_t host_id, struct life *life)
{
    char path[PATH_MAX];
    *life = (struct life){.host_id = host_id};
    if (!fields_load(&life->stores, path_of(host_id, path), LIFE_FORMAT))
        return false;
    life->boot_id = fields_take(&life->stores);
    life->machine = take_number(&life->stores);
    life->lineage = take_number(&life->stores);
    life->state_dir = fields_take(&life->stores);
    return life->state_dir != NULL;
}

static void add_number(struct wire_buffer *fields, uint64_t number)
{
    char text[ID_DIGITS + 1];
    snprintf(text, sizeof(text), "%016" PRIx64, number);
    fields_add(fields, text);
}

static void make_folders_above(char *path)
{
    for (char *slash = strchr(path + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        mkdir(path, strchr(slash + 1, '/') ? 0755 : 0700);
        *slash = '/';
    }
}

int history_save(const struct life *life)
{
    if (wire_buffer_length(&life->stores) == 0) {
        history_remove(life->host_id);
        return 0;
    }
    struct wire_buffer fields = {0};
    fields_add(&fields, LIFE_FORMAT);
    fields_add(&fields, life->boot_id);
    add_number(&fields, life->machine);
    add_number(&fields, life->lineage);
    fields_add(&fields, life->state_dir);
    wire_buffer_append(&fields, wire_buffer_front(&life->stores),
                       wire_buffer_length(&life->stores));
    char path[PATH_MAX];
    path_of(life->host_id, path);
    make_folders_above(path);
    return fields_save(&fields, path);
}

void history_remove(uint64_t host_id)
{
    char path[PATH_MAX];
    unlink(path_of(host_id, path));
}
