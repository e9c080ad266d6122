#include "agent/client/link.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>

#include "agent/client/clone.h"
#include "agent/client/dial.h"
#include "agent/client/records.h"
#include "agent/core/guest.h"
#include "agent/os/clock.h"
#include "agent/os/descriptors.h"
#include "agent/os/mappings.h"
#include "agent/os/own_memory.h"
#include "agent/os/say.h"
#include "agent/os/sockets.h"
#include "agent/os/uffd.h"
#include "base/clock.h"
#include "base/syscall.h"

#define RETRY_NS MILLISECONDS(50)
#define JOIN_PATIENCE_NS SECONDS(30)
#define QUIET_NS SECONDS(3)

static struct link {
    int socket;
    int channel_fd;
    int asked; /* where a spare socket will come */
    int given[HEIRLOOMS];
    struct channel *channel;
    void *lease;
    enum policy policy;
    bool welcomed;
    bool warned;
    uint64_t retry_ns, lost_ns;
    struct guest_identity identity;
    struct welcome welcome;
} state = {.socket = -1};

const char *link_create_channel(void)
{
    state = (struct link){.socket = -1, .asked = -1, .policy = state.policy};
    memset(state.given, -1, sizeof(state.given));
    int fd = (int)SYS(memfd_create, "memblade-channel", MFD_CLOEXEC | MFD_ALLOW_SEALING);
    if (fd >= 0 && SYS(ftruncate, fd, sizeof(struct channel)) == 0 &&
        SYS(fcntl, fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) == 0)
        state.channel = own_map_file(fd, sizeof(struct channel), PROT_READ | PROT_WRITE);
    if (!state.channel)
        return "there is no room for its channel; raise `ulimit -v`, -f and -n";
    state.channel_fd = fd;
    memcpy(state.channel->condition.version, MEMBLADE_VERSION, sizeof(MEMBLADE_VERSION));
    return NULL;
}

static int greet(enum greeting_kind kind)
{
    /* An older host would leave them as the last one did. */
    state.channel->terms.features = state.channel->terms.come_home = 0;
    struct greeting greeting = {.kind = kind, .identity = state.identity};
    return dial_greet(descriptor_lift(dial_host()), &greeting, guest.name, state.channel_fd);
}

static bool is_welcome(long length)
{
    state.welcome.refusal[sizeof(state.welcome.refusal) - 1] = '\0';
    return length == sizeof(state.welcome) && state.welcome.magic == GREETING_MAGIC;
}

/* A private host has no path, and its socket stays open while it restarts. */
static bool is_walled_off(int error)
{
    return error == -EPERM || (error == -ECONNREFUSED && !guest.ticket.path[0]);
}

static const char *greet_and_wait(enum greeting_kind kind, uint64_t deadline_ns)
{
    for (uint64_t start_ns = now_ns(); now_ns() < deadline_ns; sleep_ns(RETRY_NS)) {
        int fd = greet(kind);
        if (kind == GREETING_JOIN && is_walled_off(fd) && now_ns() - start_ns > SECONDS(1))
            return "it was started in a namespace or sandbox from which its host cannot be reached";
        while (fd >= 0 && now_ns() < deadline_ns && !descriptor_await(fd, SECONDS(1))) {
        }
        long length =
            fd < 0 ? fd : message_receive(fd, &state.welcome, sizeof(state.welcome), state.given);
        if (is_welcome(length)) {
            state.socket = fd;
            state.welcomed = true;
            state.identity = state.welcome.identity;
            return state.welcome.refusal[0] ? state.welcome.refusal : NULL;
        }
        message_close_fds(state.given);
        descriptor_close(fd);
        if (length == -EMFILE || length == -EMSGSIZE)
            return "it may open no more files; raise `ulimit -n`";
    }
    return "its host does not answer; start `memblade host`, then the program again";
}

const char *link_join(void)
{
    dial_start(-1, -1);
    return greet_and_wait(GREETING_JOIN, now_ns() + JOIN_PATIENCE_NS);
}

const char *link_inherit(int parcel)
{
    state.lease = clone_lease();
    state.identity = clone_end_in_child();
    for (int label, fd; (fd = parcel_take(parcel, &label)) >= 0;)
        state.given[label] = fd;
    dial_start(state.given[HEIRLOOM_CONNECTION], state.given[HEIRLOOM_SPARE]);
    if (state.given[WELCOME_RECORDS] < 0) {
        message_close_fds(state.given);
        return greet_and_wait(GREETING_REJOIN, UINT64_MAX);
    }
    state.lost_ns = clock_now();
    link_maintain();
    return NULL;
}

static void finish_joining(void)
{
    struct note note = {.kind = NOTE_USERFAULTFD};
    if (message_send(state.socket, &note, sizeof(note), &(int){uffd_descriptor()}, 1) < 0)
        socket_send_bytes(state.socket, &(struct note){.kind = NOTE_DOORBELL}, sizeof(note));
    state.policy = state.welcome.policy < POLICY_COUNT ? state.welcome.policy : POLICY_ADAPTIVE;
    state.welcomed = true;
    state.warned = false;
}

const char *link_open(void)
{
    long error = uffd_open(state.given[WELCOME_DEVICE]);
    if (error)
        return userfaultfd_advice((int)error);
    if (!state.lease)
        state.lease = own_map_file(state.given[WELCOME_LEASE], PAGE_BYTES, PROT_NONE);
    if (!state.lease)
        return "its lease cannot be mapped; raise `ulimit -v`";
    state.given[WELCOME_LEASE] = descriptor_close(state.given[WELCOME_LEASE]);
    records_open(state.given[WELCOME_RECORDS], state.given[WELCOME_FRAMES]);
    if (state.welcomed)
        finish_joining();
    return NULL;
}

int link_device(void)
{
    return state.given[WELCOME_DEVICE];
}

static void restock(void)
{
    if (!dial_restock() && state.asked < 0 &&
        (state.channel->terms.features & HOST_MAKES_CONNECTIONS))
        state.asked = dial_ask(state.socket);
}

void link_end_start(void)
{
    state.given[WELCOME_DEVICE] = descriptor_close(state.given[WELCOME_DEVICE]);
    if (state.welcomed)
        restock();
}

struct channel *link_channel(void)
{
    return state.channel;
}

struct guest_identity link_identity(void)
{
    return state.identity;
}

enum policy link_policy(void)
{
    return state.policy;
}

bool link_is_up(void)
{
    return state.welcomed;
}

int link_socket(void)
{
    return state.socket;
}

static void hang_up(void)
{
    dial_note_host(state.socket);
    state.socket = descriptor_close(state.socket);
    if (state.welcomed)
        state.lost_ns = clock_now();
    state.welcomed = false;
    state.retry_ns = clock_now() + RETRY_NS;
}

static void warn_once(const char *cause)
{
    if (!state.warned)
        SAY("warning: ", guest.name, " waits whenever it needs a remote page: ", cause);
    state.warned = true;
}

static void receive_welcome(void)
{
    long length = socket_receive_bytes(state.socket, &state.welcome, sizeof(state.welcome));
    if (length == -EAGAIN)
        return;
    bool answered = is_welcome(length);
    if (answered && !state.welcome.refusal[0]) {
        finish_joining();
        restock();
        return;
    }
    hang_up();
    if (!answered)
        return;
    warn_once(state.welcome.refusal);
    state.retry_ns += SECONDS(1);
}

void link_receive(void)
{
    if (state.socket < 0)
        return;
    if (!state.welcomed) {
        receive_welcome();
        return;
    }
    struct note note;
    int fds[MESSAGE_MAX_FDS];
    ssize_t length = message_receive(state.socket, &note, sizeof(note), fds);
    if (length == sizeof(note) && note.kind == NOTE_ARENA) {
        records_set_arena(note.arena, descriptor_lift(fds[0]));
        fds[0] = -1;
    } else if (length != sizeof(note) && length != -EAGAIN && length != -EMSGSIZE) {
        hang_up(); /* without room for an arena's descriptor, we read through the host */
    }
    message_close_fds(fds);
}

static uint64_t collect_spare(void)
{
    if (state.asked >= 0 && descriptor_await(state.asked, 0)) {
        int fds[MESSAGE_MAX_FDS];
        dial_collect(state.asked, fds);
        state.asked = -1;
        descriptor_close(fds[CONNECT_SOCKET]);
        dial_add_spare(descriptor_lift(fds[CONNECT_SPARE]));
    }
    return state.asked < 0 ? UINT64_MAX : clock_now() + RETRY_NS;
}

uint64_t link_maintain(void)
{
    uint64_t due_ns = collect_spare();
    if (state.welcomed)
        return due_ns;
    if (state.socket < 0 && clock_now() >= state.retry_ns) {
        state.socket = greet(GREETING_REJOIN);
        state.retry_ns = clock_now() + RETRY_NS;
    }
    if (clock_now() - state.lost_ns > QUIET_NS)
        warn_once(state.socket == -EMFILE
                      ? "it may open no socket to its host; raise its limit with `prlimit --nofile`"
                      : "its host does not answer; start `memblade host`");
    state.socket = state.socket < 0 ? -1 : state.socket;
    return state.socket < 0 ? state.retry_ns : clock_now() + SECONDS(1);
}

void link_ring(void)
{
    /* If the socket is full, the host has rings enough; a new host looks without being asked. */
    struct note note = {.kind = NOTE_DOORBELL};
    if (state.welcomed)
        socket_send_bytes(state.socket, &note, sizeof(note));
}

void link_leave(void)
{
    if (state.lease)
        os_unmap((uintptr_t)state.lease, PAGE_BYTES);
    if (state.channel)
        os_unmap((uintptr_t)state.channel, sizeof(struct channel));
    state.lease = state.channel = NULL;
    state.socket = descriptor_close(state.socket);
    state.welcomed = false;
}

void link_publish_unmanaged(uint64_t bytes, const char *reason)
{
    struct condition *condition = &state.channel->condition;
    size_t length = bytes ? strnlen(reason, sizeof(condition->unmanaged_reason) - 1) : 0;
    memcpy(condition->unmanaged_reason, reason, length);
    condition->unmanaged_reason[length] = '\0';
    condition->unmanaged_bytes = bytes;
}

void link_tell_unmanaged(const char *name, const char *reason)
{
    struct greeting greeting = {.kind = GREETING_UNMANAGED};
    memcpy(greeting.reason, reason, strnlen(reason, NAME_ROOM - 1));
    descriptor_close(dial_greet(dial_by_name(), &greeting, name, -1));
}

void link_report_unmanaged(const char *name, const char *reason)
{
    SAY("warning: ", name, " runs unmanaged: ", reason);
    link_tell_unmanaged(name, reason);
}
