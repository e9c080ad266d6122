/* What the blade can really take, which may be less than its capacity. It stops short of each
 * limit: reads need memory too, and a blade that the kernel kills may take its pages with it. */
#include <linux/magic.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include "base/clock.h"
#include "base/free_memory.h"
#include "blade/server.h"

#define FRESH_FOR_NS MILLISECONDS(100)
#define LEAST_RESERVE_BYTES MIB(16)

struct limit {
    uint64_t room_bytes;
    const char *cause;
    bool is_memory_tight;
};

static void lower(struct limit *limit, uint64_t free_bytes, uint64_t reserve, const char *cause)
{
    if (excess_u64(free_bytes, reserve) >= limit->room_bytes)
        return;
    limit->room_bytes = excess_u64(free_bytes, reserve);
    limit->cause = cause;
}

static bool is_on_dev_shm(const char *path)
{
    struct stat ours;
    struct stat shm;
    return stat(path, &ours) == 0 && stat("/dev/shm", &shm) == 0 && ours.st_dev == shm.st_dev;
}

/* A host needs room on its tmpfs to bring a shared page back, and for its tables. */
static uint64_t left_for_hosts(const struct server *server, const char *path, uint64_t size)
{
    if (server->is_embedded && server->options.state_dir)
        return min_u64(size / 4, GIB(1));
    return is_on_dev_shm(path) ? min_u64(size / 8, MIB(256)) : 0;
}

/* Returns whether the pool lives in memory. */
static bool measure_file_system(const struct server *server, struct limit *limit)
{
    const struct arena_file *file = pool_file(&server->pool);
    struct statfs system;
    if (!file)
        return true;
    if (file->is_fixed || fstatfs(file->fd, &system))
        return false;
    uint64_t block = (uint64_t)system.f_bsize;
    if (system.f_blocks > 0)
        lower(limit, system.f_bavail * block,
              left_for_hosts(server, file->path, system.f_blocks * block),
              "its file system is full: make room there, or enlarge it");
    return system.f_type == TMPFS_MAGIC;
}

static struct limit measure(const struct server *server)
{
    struct limit limit = {.room_bytes = UINT64_MAX / 2};
    uint64_t reserve = LEAST_RESERVE_BYTES + pool_table_bytes(&server->pool); /* they double */
    if (measure_file_system(server, &limit)) {
        struct memory_room memory = free_memory_here();
        limit.is_memory_tight = memory.free_bytes < memory.total_bytes / 3;
        if (!server->is_embedded) /* what that one takes, its own machine's guests give up */
            lower(&limit, memory.free_bytes, reserve + min_u64(memory.total_bytes / 64, MIB(256)),
                  "its machine or cgroup is out of memory: free some, or raise the limit");
    }
    uint64_t addresses = arena_file_address_room();
    if (addresses != UINT64_MAX)
        lower(&limit, addresses + pool_vacant_bytes(&server->pool), reserve,
              "it is out of address space: raise ulimit -v");
    return limit;
}

void room_refresh(struct server *server)
{
    struct room *room = &server->room;
    uint64_t stored = server->pool.totals.stored_bytes;
    if (room->measured_ns && now_ns() - room->measured_ns < FRESH_FOR_NS &&
        stored <= room->trusted_up_to_bytes)
        return;
    struct limit limit = measure(server);
    *room = (struct room){.ceiling_bytes = stored + limit.room_bytes,
                          .trusted_up_to_bytes = stored + limit.room_bytes / 4,
                          .cause = limit.cause,
                          .is_memory_tight = limit.is_memory_tight,
                          .measured_ns = now_ns()};
}

uint64_t room_bytes(const struct server *server)
{
    uint64_t most = min_u64(server->options.capacity_bytes, server->room.ceiling_bytes);
    return server->stop.is_asked ? 0 : excess_u64(most, server->pool.totals.stored_bytes);
}

bool room_is_short(const struct server *server)
{
    return server->room.is_memory_tight || room_bytes(server) < server->pool.totals.stored_bytes;
}

const char *room_shortage(const struct server *server)
{
    const struct room *room = &server->room;
    bool is_reached = room->ceiling_bytes < server->pool.totals.stored_bytes + PAGE_BYTES;
    return is_reached && room->ceiling_bytes < server->options.capacity_bytes ? room->cause : NULL;
}
