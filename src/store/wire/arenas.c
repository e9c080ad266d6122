/* The arena descriptors that a shared-memory blade has lent. They are kept while the blade is down,
 * because direct reads still work then. */
#include <sys/stat.h>
#include <unistd.h>

#include "base/log.h"
#include "store/wire/client.h"

static struct lent_arena *find(const struct wire_client *client, uint64_t group)
{
    for (size_t i = 0; i < client->arena_count; i++)
        if (client->arenas[i].group == group)
            return &client->arenas[i];
    return NULL;
}

int arenas_find(const struct wire_client *client, uint64_t group)
{
    const struct lent_arena *arena = find(client, group);
    return arena ? arena->fd : -1;
}

static bool is_same_file(int first, int second)
{
    struct stat a;
    struct stat b;
    return fstat(first, &a) == 0 && fstat(second, &b) == 0 && a.st_dev == b.st_dev &&
           a.st_ino == b.st_ino;
}

void arenas_add(struct wire_client *client, uint64_t group, int fd)
{
    struct lent_arena *known = find(client, group);
    if (known && is_same_file(known->fd, fd)) {
        known->is_current = true;
        close(fd);
        return;
    }
    arenas_remove(client, group);
    client->arenas = must_resize(client->arenas, client->arena_count + 1, sizeof(*client->arenas));
    client->arenas[client->arena_count++] = (struct lent_arena){group, fd, true};
}

void arenas_remove(struct wire_client *client, uint64_t group)
{
    struct lent_arena *arena = find(client, group);
    if (!arena)
        return;
    close(arena->fd);
    *arena = client->arenas[--client->arena_count];
}

void arenas_mark_stale(struct wire_client *client)
{
    for (size_t i = 0; i < client->arena_count; i++)
        client->arenas[i].is_current = false;
}

void arenas_remove_stale(struct wire_client *client)
{
    for (size_t i = client->arena_count; i-- > 0;)
        if (!client->arenas[i].is_current)
            arenas_remove(client, client->arenas[i].group);
}
