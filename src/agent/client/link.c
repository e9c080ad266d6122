#include "agent/client/link.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/mman.h>

#include "agent/client/records.h"
#include "agent/core/guest.h"
#include "agent/os/clock.h"
#include "agent/os/mappings.h"
#include "agent/os/own_memory.h"
#include "agent/os/say.h"
#include "agent/os/uffd.h"
#include "base/clock.h"
#include "base/message.h"
#include "base/syscall.h"

#define RETRY_NS MILLISECONDS(50)
#define JOIN_PATIENCE_NS SECONDS(30)

static struct {
    int socket;
    int channel_fd;
    struct channel *channel;
    enum policy policy;
    bool welcomed;
    bool warned;
    uint64_t retry_ns;
    struct guest_identity identity, clone;
    void *clone_lease;
    struct welcome welcome;
} state = {.socket = -1};

static int connect_to(const char *name)
{
    int fd = name[0] ? unix_connect(name, SOCK_SEQPACKET | SOCK_NONBLOCK) : -ENOENT;
    if (fd < 0)
        return fd;
    /* Anyone can take an abstract name while the host is down. */
    struct ucred peer = {.uid = (uid_t)-1};
    socklen_t length = sizeof(peer);
    SYS(getsockopt, fd, SOL_SOCKET, SO_PEERCRED, &peer, &length);
    if (peer.uid == guest.ticket.terms.host_uid)
        return fd;
    SYS(close, fd);
    return -EPERM;
}

static int greet(enum greeting_kind kind, const char *name, const char *reason)
{
    int fd = connect_to(guest.ticket.address);
    fd = fd < 0 ? connect_to(guest.ticket.path) : fd;
    if (fd < 0)
        return fd;
    struct greeting greeting = {.magic = GREETING_MAGIC,
                                .protocol = GUEST_PROTOCOL,
                                .kind = kind,
                                .identity = state.identity,
                                .ticket = guest.ticket};
    memcpy(greeting.name, name, strnlen(name, NAME_ROOM - 1));
    memcpy(greeting.reason, reason, strnlen(reason, NAME_ROOM - 1));
    bool with_channel = kind == GREETING_JOIN || kind == GREETING_REJOIN;
    if (with_channel) /* an older host would leave them as the last one did */
        state.channel->terms.features = state.channel->terms.come_home = 0;
    ssize_t sent = message_send(fd, &greeting, sizeof(greeting), &state.channel_fd, with_channel);
    if (sent >= 0)
        return fd;
    SYS(close, fd);
    return (int)sent;
}

static bool read_welcome(int fd, int fds[MESSAGE_MAX_FDS])
{
    ssize_t length = message_receive(fd, &state.welcome, sizeof(state.welcome), fds);
    state.welcome.refusal[sizeof(state.welcome.refusal) - 1] = '\0';
    return length == sizeof(state.welcome) && state.welcome.magic == GREETING_MAGIC;
}

/* A new host makes a clone only for a guest that it has taken back. */
static void rejoin_if_cut_off(void)
{
    struct pollfd host = {.fd = state.socket, .events = POLLIN};
    while (state.socket >= 0 && SYS(poll, &host, 1, 0) > 0)
        link_receive();
    clock_refresh();
    link_maintain();
}

/* Returns the socket once a host has answered, or -1 at `deadline_ns`. */
static int greet_and_wait(enum greeting_kind kind, uint64_t deadline_ns, int fds[MESSAGE_MAX_FDS])
{
    for (; now_ns() < deadline_ns; sleep_ns(RETRY_NS)) {
        if (kind == GREETING_CLONE)
            rejoin_if_cut_off();
        int fd = greet(kind, guest.name, "");
        if (fd < 0)
            continue;
        struct pollfd answer = {.fd = fd, .events = POLLIN};
        while (SYS(poll, &answer, 1, -1) < 0) {
        }
        if (read_welcome(fd, fds))
            return fd;
        message_close_fds(fds);
        SYS(close, fd);
    }
    return -1;
}

static bool create_channel(void)
{
    int fd = (int)SYS(memfd_create, "memblade-channel", MFD_CLOEXEC | MFD_ALLOW_SEALING);
    if (fd < 0 || SYS(ftruncate, fd, sizeof(struct channel)) < 0 ||
        SYS(fcntl, fd, F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) < 0)
        return false;
    state.channel_fd = fd;
    state.channel = own_map_file(fd, sizeof(struct channel), PROT_READ | PROT_WRITE);
    if (state.channel)
        memcpy(state.channel->condition.version, MEMBLADE_VERSION, sizeof(MEMBLADE_VERSION));
    return state.channel != NULL;
}

static void finish_joining(void)
{
    struct note note = {.kind = NOTE_USERFAULTFD};
    message_send(state.socket, &note, sizeof(note), &(int){uffd_descriptor()}, 1);
    state.policy = state.welcome.policy < POLICY_COUNT ? state.welcome.policy : POLICY_ADAPTIVE;
    state.welcomed = true;
    state.warned = false;
}

static const char *take_welcome(int fds[MESSAGE_MAX_FDS], bool is_clone)
{
    if (state.welcome.refusal[0])
        return state.welcome.refusal;
    long error = uffd_open(fds[WELCOME_DEVICE]);
    if (error)
        return userfaultfd_advice((int)error);
    if (!is_clone && !own_map_file(fds[WELCOME_LEASE], PAGE_BYTES, PROT_NONE))
        return "its lease cannot be mapped";
    state.identity = state.welcome.identity;
    records_open(fds[WELCOME_RECORDS], fds[WELCOME_FRAMES]);
    fds[WELCOME_RECORDS] = fds[WELCOME_FRAMES] = -1;
    finish_joining();
    return NULL;
}

const char *link_open(void)
{
    if (!create_channel())
        return "there is no room for its channel; raise `ulimit -v`, -f and -n";
    bool is_clone = state.identity.id != 0;
    int fds[MESSAGE_MAX_FDS];
    state.socket = is_clone ? greet_and_wait(GREETING_REJOIN, UINT64_MAX, fds)
                            : greet_and_wait(GREETING_JOIN, now_ns() + JOIN_PATIENCE_NS, fds);
    if (state.socket < 0)
        return "its host does not answer; start `memblade host`, then the program again";
    const char *problem = take_welcome(fds, is_clone);
    message_close_fds(fds);
    return problem;
}

struct channel *link_channel(void)
{
    return state.channel;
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
    SYS(close, state.socket);
    state.socket = -1;
    state.welcomed = false;
    state.retry_ns = clock_now() + RETRY_NS;
}

static void receive_welcome(void)
{
    int fds[MESSAGE_MAX_FDS];
    bool answered = read_welcome(state.socket, fds);
    message_close_fds(fds);
    if (answered && !state.welcome.refusal[0]) {
        finish_joining();
        return;
    }
    hang_up();
    if (!answered)
        return;
    if (!state.warned)
        SAY("warning: ", guest.name, " waits for its remote pages: ", state.welcome.refusal);
    state.warned = true;
    state.retry_ns += SECONDS(1);
}

void link_receive(void)
{
    if (!state.welcomed) {
        receive_welcome();
        return;
    }
    struct note note;
    int fds[MESSAGE_MAX_FDS];
    ssize_t length = message_receive(state.socket, &note, sizeof(note), fds);
    if (length == sizeof(note) && note.kind == NOTE_ARENA) {
        records_set_arena(note.arena, fds[0]);
        fds[0] = -1;
    } else if (length != sizeof(note) && length != -EAGAIN) {
        hang_up();
    }
    message_close_fds(fds);
}

uint64_t link_maintain(void)
{
    if (state.socket < 0 && clock_now() >= state.retry_ns) {
        int fd = greet(GREETING_REJOIN, guest.name, "");
        state.socket = fd < 0 ? -1 : fd;
        state.retry_ns = clock_now() + RETRY_NS;
    }
    return state.socket < 0 ? state.retry_ns : UINT64_MAX;
}

void link_ring(void)
{
    /* If the socket is full, the host has rings enough; a new host looks without being asked. */
    struct note note = {.kind = NOTE_DOORBELL};
    if (state.welcomed)
        SYS(sendto, state.socket, &note, sizeof(note), MSG_NOSIGNAL);
}

bool link_prepare_clone(void)
{
    int fds[MESSAGE_MAX_FDS] = {-1, -1, -1, -1};
    SYS(close, greet_and_wait(GREETING_CLONE, UINT64_MAX, fds));
    if (state.welcome.refusal[0])
        SAY("warning: ", guest.name, " cannot fork: ", state.welcome.refusal);
    /* The child inherits this mapping, and with it the lease. */
    state.clone_lease = own_map_file(fds[WELCOME_LEASE], PAGE_BYTES, PROT_NONE);
    state.clone = state.welcome.identity;
    message_close_fds(fds);
    return state.clone_lease &&
           os_advise((uintptr_t)state.clone_lease, PAGE_BYTES, MADV_DOFORK) == 0;
}

void link_after_fork(bool in_child)
{
    if (state.clone_lease && in_child)
        os_advise((uintptr_t)state.clone_lease, PAGE_BYTES, MADV_DONTFORK);
    else if (state.clone_lease)
        own_unmap_latest(state.clone_lease, PAGE_BYTES);
    state.clone_lease = NULL;
    if (!in_child)
        return;
    state.identity = state.clone;
    state.socket = -1;
    state.welcomed = false;
}

void link_report_unmanaged(const char *name, const char *reason)
{
    SAY("warning: ", name, " runs unmanaged: ", reason);
    SYS(close, greet(GREETING_UNMANAGED, name, reason));
}
