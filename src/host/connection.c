#include "host/connection.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/closer.h"
#include "base/log.h"
#include "base/message.h"
#include "host/balance.h"
#include "host/listener.h"
#include "host/paging.h"
#include "host/sharing.h"

struct channel *connection_map_channel(int fd)
{
    struct statfs file_system;
    struct stat status; /* not lseek(): the guest could hold the lock on the position */
    int seals = fcntl(fd, F_GET_SEALS);
    if (seals < 0 || !(seals & F_SEAL_SHRINK) || fstatfs(fd, &file_system) != 0 ||
        file_system.f_type != TMPFS_MAGIC || fstat(fd, &status) != 0 ||
        status.st_size != sizeof(struct channel))
        return NULL;
    void *channel = mmap(NULL, sizeof(struct channel), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (channel == MAP_FAILED)
        return NULL;
    madvise(channel, sizeof(struct channel), MADV_DONTFORK);
    return channel;
}

static bool send_note(struct guest *guest, struct note note, int fd)
{
    return guest->socket.active &&
           message_send(guest->socket.fd, &note, sizeof(note), &fd, fd >= 0) == sizeof(note);
}

void connection_ring(struct guest *guest)
{
    send_note(guest, (struct note){.kind = NOTE_DOORBELL}, -1);
}

void connection_answer(struct guest *guest, size_t index)
{
    channel_answer(guest->channel, index);
    if (!guest->channel->watching)
        connection_ring(guest);
}

void connection_grant_arena(struct guest *guest, uint32_t arena)
{
    uint32_t *vacant = NULL;
    for (size_t i = 0; arena && i < GUEST_ARENAS; i++) {
        if (guest->arenas[i] == arena)
            return;
        vacant = vacant || guest->arenas[i] ? vacant : &guest->arenas[i];
    }
    int fd = vacant ? vault_arena(guest->host->vault, arena, guest->group->id) : -1;
    if (fd >= 0 && send_note(guest, (struct note){NOTE_ARENA, arena}, fd))
        *vacant = arena;
}

void connection_withdraw_dead_arenas(struct guest *guest)
{
    for (size_t i = 0; i < GUEST_ARENAS; i++) {
        uint32_t arena = guest->arenas[i];
        if (arena && vault_arena(guest->host->vault, arena, guest->group->id) < 0 &&
            send_note(guest, (struct note){NOTE_ARENA, arena}, -1))
            guest->arenas[i] = 0;
    }
}

void connection_serve(struct guest *guest)
{
    struct request request;
    for (size_t i = 0; i < CHANNEL_REQUESTS; i++) {
        /* Reads go first: a thread is waiting for them. */
        size_t index = i < SHARE_REQUEST ? (i + STORE_REQUESTS) % SHARE_REQUEST : i;
        if (index < SHARE_REQUEST && guest->tasks[index].stage != TASK_IDLE)
            continue;
        int taken = channel_take_request(guest->channel, index, &request);
        if (taken < 0) {
            log_warning("guest %s sent a malformed request, and is cut off", guest->header->name);
            guest->host->refused_peers++;
            connection_end(guest);
            return;
        }
        if (taken && index == SHARE_REQUEST)
            sharing_serve(guest, &request);
        else if (taken)
            paging_start(&guest->tasks[index], &request);
    }
    guest_collect(guest, false);
}

ssize_t connection_receive(struct guest *guest, struct note *note)
{
    int fd;
    struct ucred sender = {.uid = guest->header->uid};
    ssize_t length = closer_receive(guest->socket.fd, note, sizeof(*note), &fd, &sender);
    if (length == sizeof(*note) && note->kind == NOTE_CONNECT)
        listeners_connect(guest->host, fd, guest->header->uid, guest->is_neighbour);
    if (length == sizeof(*note) && note->kind == NOTE_USERFAULTFD && guest->userfaultfd < 0)
        guest->userfaultfd = fd;
    else
        closer_close(fd, guest->header->uid);
    return length;
}

static void on_note(struct watch *watch, uint32_t events)
{
    (void)events;
    struct guest *guest = CONTAINER_OF(watch, struct guest, socket);
    struct note note;
    ssize_t length = connection_receive(guest, &note);
    if (length == sizeof(note))
        connection_serve(guest);
    else if (length != -EAGAIN)
        connection_end(guest);
    balance_after_ring(guest);
}

void connection_begin(struct guest *guest, int socket, struct channel *channel)
{
    if (guest->channel)
        munmap(guest->channel, sizeof(*channel));
    guest->channel = channel;
    guest->socket = (struct watch){.fd = socket, .ready = on_note};
    guest->faults_seen = UINT64_MAX; /* so that it counts as active */
    memset(guest->arenas, 0, sizeof(guest->arenas));
    for (size_t i = 0; i < SHARE_REQUEST; i++)
        guest->tasks[i] = (struct task){.guest = guest, .index = i};
    loop_watch(guest->host->loop, &guest->socket, EPOLLIN);
    guest_collect(guest, true);
}

void connection_end(struct guest *guest)
{
    if (!guest->socket.active)
        return;
    loop_unwatch(guest->host->loop, &guest->socket);
    closer_hang_up(guest->socket.fd);
    guest->disconnected_ns = now_ns();
    paging_cancel_all(guest);
    pagers_forget(guest);
}
