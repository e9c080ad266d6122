#include "base/loop.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/spin.h"

#define RAISE_BELOW_PERCENT 30
#define LOWER_ABOVE_PERCENT 40

struct loop {
    int epoll;
    TAILQ_HEAD(timers, timer) timers; /* soonest first */
    struct epoll_event ready[64];
    int ready_count;
    struct spinner spinner;
    uint64_t awake_until_ns;

    enum priority priority; /* or 0 */
    bool is_raised;
    uint64_t window_start_ns;
    uint64_t window_cpu_ns;
    void (*before_lowering)(void *context);
    void *context;
};

struct loop *loop_create(void)
{
    struct loop *loop = must_allocate(1, sizeof(*loop));
    loop->epoll = epoll_create1(EPOLL_CLOEXEC);
    if (loop->epoll < 0)
        log_fatal("cannot create an event loop: %s", strerror(errno));
    TAILQ_INIT(&loop->timers);
    return loop;
}

void loop_destroy(struct loop *loop)
{
    close(loop->epoll);
    free(loop);
}

void loop_watch(struct loop *loop, struct watch *watch, uint32_t events)
{
    if (watch->active && watch->events == events)
        return;
    struct epoll_event event = {.events = events, .data.ptr = watch};
    if (epoll_ctl(loop->epoll, watch->active ? EPOLL_CTL_MOD : EPOLL_CTL_ADD, watch->fd, &event))
        log_fatal("cannot watch a descriptor: %s", strerror(errno));
    watch->active = true;
    watch->events = events;
}

void loop_unwatch(struct loop *loop, struct watch *watch)
{
    if (!watch->active)
        return;
    epoll_ctl(loop->epoll, EPOLL_CTL_DEL, watch->fd, NULL);
    watch->active = false;
    for (int i = 0; i < loop->ready_count; i++)
        if (loop->ready[i].data.ptr == watch)
            loop->ready[i].data.ptr = NULL;
}

void loop_start_timer(struct loop *loop, struct timer *timer, uint64_t delay_ns)
{
    loop_stop_timer(loop, timer);
    timer->due_ns = now_ns() + delay_ns;
    timer->active = true;
    struct timer *later;
    TAILQ_FOREACH (later, &loop->timers, link) {
        if (later->due_ns > timer->due_ns) {
            TAILQ_INSERT_BEFORE(later, timer, link);
            return;
        }
    }
    TAILQ_INSERT_TAIL(&loop->timers, timer, link);
}

void loop_stop_timer(struct loop *loop, struct timer *timer)
{
    if (timer->active)
        TAILQ_REMOVE(&loop->timers, timer, link);
    timer->active = false;
}

static void run_timers(struct loop *loop, uint64_t now)
{
    struct timer *timer;
    while ((timer = TAILQ_FIRST(&loop->timers)) && timer->due_ns <= now) {
        loop_stop_timer(loop, timer);
        timer->expired(timer);
    }
}

bool loop_raise_priority(struct loop *loop, enum priority priority,
                         void (*before_lowering)(void *context), void *context)
{
    struct rlimit limit; /* beyond which the kernel kills a real-time thread */
    if (getrlimit(RLIMIT_RTTIME, &limit) != 0 || limit.rlim_cur != RLIM_INFINITY ||
        !priority_raise(0, priority))
        return false;
    loop->priority = priority;
    loop->is_raised = true;
    loop->window_start_ns = now_ns();
    loop->window_cpu_ns = clock_read_ns(CLOCK_THREAD_CPUTIME_ID);
    loop->before_lowering = before_lowering;
    loop->context = context;
    return true;
}

bool loop_is_raised(const struct loop *loop)
{
    return loop->is_raised;
}

/* Peers decide how busy we are, and must not get a whole core through us. */
static void review_priority(struct loop *loop, uint64_t now)
{
    uint64_t cpu_ns = clock_read_ns(CLOCK_THREAD_CPUTIME_ID);
    uint64_t percent = (cpu_ns - loop->window_cpu_ns) * 100 / (now - loop->window_start_ns);
    loop->window_start_ns = now;
    loop->window_cpu_ns = cpu_ns;
    if (loop->is_raised && percent > LOWER_ABOVE_PERCENT) {
        loop->is_raised = false;
        if (loop->before_lowering)
            loop->before_lowering(loop->context);
        priority_lower(0, loop->priority);
    } else if (!loop->is_raised && percent < RAISE_BELOW_PERCENT) {
        loop->is_raised = priority_raise(0, loop->priority);
    }
}

void loop_stay_awake(struct loop *loop)
{
    uint64_t now = now_ns();
    if (!loop->is_raised && spin_is_welcome(&loop->spinner, now))
        loop->awake_until_ns = now + SPIN_NS;
}

static int wait_for_events(struct loop *loop, uint64_t patience_ns)
{
    uint64_t now = now_ns(), due_ns = now + min_u64(patience_ns, UINT64_MAX - now);
    while (now < min_u64(loop->awake_until_ns, due_ns)) {
        int count = epoll_wait(loop->epoll, loop->ready, COUNT_OF(loop->ready), 0);
        if (count != 0)
            return count;
        now = spin_give_way(&loop->spinner, now);
    }
    struct timespec timeout = to_timespec(excess_u64(due_ns, now));
    return epoll_pwait2(loop->epoll, loop->ready, COUNT_OF(loop->ready), &timeout, NULL);
}

void loop_step(struct loop *loop, uint64_t patience_ns)
{
    struct timer *soonest = TAILQ_FIRST(&loop->timers);
    if (soonest)
        patience_ns = min_u64(patience_ns, excess_u64(soonest->due_ns, now_ns()));
    int count = wait_for_events(loop, patience_ns);
    loop->ready_count = count < 0 ? 0 : count;
    for (int i = 0; i < loop->ready_count; i++) {
        struct watch *watch = loop->ready[i].data.ptr;
        if (watch)
            watch->ready(watch, loop->ready[i].events);
    }
    loop->ready_count = 0;
    uint64_t now = now_ns();
    if (loop->priority && now - loop->window_start_ns >= PRIORITY_WINDOW_NS)
        review_priority(loop, now);
    run_timers(loop, now);
}
