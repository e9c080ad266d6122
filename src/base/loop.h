/* A single-threaded epoll loop. Watches and timers live inside their owners, start zeroed,
 * and may be stopped or freed from any callback. */
#pragma once

#include <sys/epoll.h>
#include <sys/queue.h>

#include "base/priority.h"

struct loop;

struct watch {
    int fd;
    uint32_t events;
    bool active;
    void (*ready)(struct watch *watch, uint32_t events);
};

struct timer {
    TAILQ_ENTRY(timer) link;
    uint64_t due_ns;
    bool active;
    void (*expired)(struct timer *timer);
};

struct loop *loop_create(void);
void loop_destroy(struct loop *loop);

/* Starts watching `watch->fd`, or changes the events. */
void loop_watch(struct loop *loop, struct watch *watch, uint32_t events);
/* Call before closing the descriptor. Harmless if not active. */
void loop_unwatch(struct loop *loop, struct watch *watch);

/* Fires once. A delay of 0 runs it after the current events, before the loop sleeps. */
void loop_start_timer(struct loop *loop, struct timer *timer, uint64_t delay_ns);
void loop_stop_timer(struct loop *loop, struct timer *timer);

/* Says that an event is likely within microseconds, so that the loop may spin for it. */
void loop_stay_awake(struct loop *loop);
/* Runs the calling thread, which must be the loop's, at real-time priority whenever it is idle for
 * most of the time, and without spinning then. `before_lowering` may be NULL. False if that is not
 * allowed. */
bool loop_raise_priority(struct loop *loop, enum priority priority,
                         void (*before_lowering)(void *context), void *context);
bool loop_is_raised(const struct loop *loop);
/* Waits at most `patience_ns`, then runs what is ready. */
void loop_step(struct loop *loop, uint64_t patience_ns);
