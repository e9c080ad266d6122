#include "base/closer.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"

#define INTERRUPT_SIGNAL SIGURG
#define PATIENCE_NS MILLISECONDS(1)
#define STACK_BYTES KIB(256)
#define MAX_BACKLOG 32

/* The threads never allocate: glibc would reserve 64 MiB of address space for each. */
struct lane {
    pthread_mutex_t lock;
    pthread_cond_t has_work;
    bool is_running;
    struct closing {
        int fd;
        uid_t sender;
    } *queue; /* the first is being closed */
    _Atomic size_t count;
    size_t room;
};

static struct lane brief = {PTHREAD_MUTEX_INITIALIZER, .has_work = PTHREAD_COND_INITIALIZER};
static struct lane endless = {PTHREAD_MUTEX_INITIALIZER, .has_work = PTHREAD_COND_INITIALIZER};

static void do_nothing(int signal_number)
{
    (void)signal_number;
}

static bool create_interrupter(timer_t *timer)
{
    sigset_t just_that;
    sigemptyset(&just_that);
    sigaddset(&just_that, INTERRUPT_SIGNAL);
    pthread_sigmask(SIG_UNBLOCK, &just_that, NULL);
    struct sigevent event = {.sigev_notify = SIGEV_THREAD_ID, .sigev_signo = INTERRUPT_SIGNAL};
    event._sigev_un._tid = gettid();
    return timer_create(CLOCK_MONOTONIC, &event, timer) == 0;
}

static void interrupt_every(timer_t timer, uint64_t ns)
{
    timer_settime(timer, 0, &(struct itimerspec){to_timespec(ns), to_timespec(ns)}, NULL);
}

static void *work(void *context)
{
    struct lane *lane = context;
    timer_t timer;
    bool has_timer = create_interrupter(&timer);
    prctl(PR_SET_NAME, "memblade-closer");
    pthread_mutex_lock(&lane->lock);
    for (;;) {
        while (lane->count == 0)
            pthread_cond_wait(&lane->has_work, &lane->lock);
        int fd = lane->queue[0].fd;
        pthread_mutex_unlock(&lane->lock);
        if (has_timer)
            interrupt_every(timer, PATIENCE_NS);
        close(fd);
        if (has_timer)
            interrupt_every(timer, 0);
        pthread_mutex_lock(&lane->lock);
        memmove(lane->queue, lane->queue + 1, --lane->count * sizeof(*lane->queue));
    }
    return NULL;
}

static bool start_lane(struct lane *lane)
{
    if (lane->is_running)
        return true;
    sigaction(INTERRUPT_SIGNAL,
              &(struct sigaction){.sa_handler = do_nothing, .sa_flags = SA_RESTART}, NULL);
    sigset_t all;
    sigfillset(&all);
    pthread_t thread;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    pthread_attr_setsigmask_np(&attributes, &all);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    lane->is_running = pthread_create(&thread, &attributes, work, lane) == 0;
    pthread_attr_destroy(&attributes);
    return lane->is_running;
}

void closer_start(void)
{
    if (!start_lane(&brief) || !start_lane(&endless))
        log_warning("cannot start a thread, so a local user could stall this process; raise "
                    "`ulimit -u`, or TasksMax");
}

static void enqueue(struct lane *lane, struct closing closing)
{
    if (!start_lane(lane)) {
        close(closing.fd);
        return;
    }
    pthread_mutex_lock(&lane->lock);
    if (lane->count == lane->room) {
        lane->room = 2 * lane->room + MAX_BACKLOG;
        lane->queue = must_resize(lane->queue, lane->room, sizeof(*lane->queue));
    }
    lane->queue[lane->count++] = closing;
    pthread_mutex_unlock(&lane->lock);
    pthread_cond_signal(&lane->has_work);
}

/* Asks nothing of the descriptor's file system, as fstat() would. */
static bool closes_briefly(int fd)
{
    char path[32], name[32] = "";
    snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
    return fcntl(fd, F_GET_SEALS) >= 0 || (readlink(path, name, sizeof(name) - 1) > 0 &&
                                           (strncmp(name, "socket:", strlen("socket:")) == 0 ||
                                            strcmp(name, "anon_inode:[userfaultfd]") == 0));
}

void closer_close(int fd, uid_t sender)
{
    if (fd >= 0)
        enqueue(closes_briefly(fd) ? &brief : &endless, (struct closing){fd, sender});
}

void closer_hang_up(int socket)
{
    shutdown(socket, SHUT_RDWR);
    enqueue(&brief, (struct closing){socket, (uid_t)-1});
}

bool closer_is_behind(void)
{
    return brief.count >= MAX_BACKLOG;
}

static bool has_sent_too_many(struct lane *lane, uid_t sender, size_t limit)
{
    if (lane->count < limit)
        return false;
    size_t count = 0;
    pthread_mutex_lock(&lane->lock);
    for (size_t i = 0; i < lane->count; i++)
        count += lane->queue[i].sender == sender;
    pthread_mutex_unlock(&lane->lock);
    return count >= limit;
}

/* Returns how many descriptors came. All but the first are closed. */
static size_t unpack(struct msghdr *message, int *first, struct ucred *sender)
{
    size_t count = 0;
    for (struct cmsghdr *part = CMSG_FIRSTHDR(message); part; part = CMSG_NXTHDR(message, part)) {
        if (part->cmsg_type == SCM_CREDENTIALS && part->cmsg_len == CMSG_LEN(sizeof(*sender)))
            memcpy(sender, CMSG_DATA(part), sizeof(*sender));
        for (; part->cmsg_type == SCM_RIGHTS && CMSG_LEN(count * sizeof(int)) < part->cmsg_len;
             count++) {
            int fd;
            memcpy(&fd, CMSG_DATA(part) + count * sizeof(int), sizeof(fd));
            if (count == 0)
                *first = fd;
            else
                closer_close(fd, sender->uid);
        }
    }
    return count;
}

/* A peek leaves the message its own references, so whatever finds no room here is not closed here.
 * The message is taken only once we have a reference to all that it carries. */
ssize_t closer_receive(int socket, void *data, size_t room, int *fd, struct ucred *sender)
{
    union {
        struct cmsghdr header;
        char room[CMSG_SPACE(sizeof(struct ucred)) + CMSG_SPACE(sizeof(int))];
    } control;
    bool takes_descriptors = !has_sent_too_many(&endless, sender->uid, MAX_BACKLOG / 2) &&
                             !has_sent_too_many(&brief, sender->uid, 2 * MAX_BACKLOG);
    struct iovec body = {data, room};
    struct msghdr message = {.msg_iov = &body,
                             .msg_iovlen = 1,
                             .msg_control = &control,
                             .msg_controllen = takes_descriptors ? sizeof(control) : 0};
    *fd = -1;
    ssize_t length = recvmsg(socket, &message, MSG_PEEK | MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
    if (length < 0)
        return -errno;
    if (unpack(&message, fd, sender) > 1 || message.msg_flags & (MSG_TRUNC | MSG_CTRUNC)) {
        closer_close(*fd, sender->uid);
        *fd = -1;
        return -EMSGSIZE;
    }
    if (length > 0)
        recv(socket, NULL, 0, MSG_DONTWAIT);
    return length;
}
