/* The spill file as a store. One thread does the I/O, reads first, so the loop never waits. */
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/log.h"
#include "store/spill/file.h"

TAILQ_HEAD(request_queue, store_request);

struct spill {
    struct store store;
    struct loop *loop;
    struct watch finished_event;
    pthread_t thread;
    struct spill_file *file; /* the thread's */

    pthread_mutex_t lock; /* of all that follows */
    pthread_cond_t work;
    struct request_queue reads;
    struct request_queue writes;
    struct request_queue finished;
    struct store_status status;
    bool stopping;
};

static void serve_one(struct spill *spill, struct request_queue *queue)
{
    struct store_request *request = TAILQ_FIRST(queue);
    struct store_status status = spill->status;
    TAILQ_REMOVE(queue, request, link);
    pthread_mutex_unlock(&spill->lock);
    spill_file_serve(spill->file, request);
    if (queue == &spill->writes)
        status = spill_file_status(spill->file);
    pthread_mutex_lock(&spill->lock);
    spill->status = status;
    if (TAILQ_EMPTY(&spill->finished))
        eventfd_write(spill->finished_event.fd, 1);
    TAILQ_INSERT_TAIL(&spill->finished, request, link);
}

static void *serve(void *argument)
{
    struct spill *spill = argument;
    pthread_mutex_lock(&spill->lock);
    while (!spill->stopping) {
        if (TAILQ_EMPTY(&spill->reads) && TAILQ_EMPTY(&spill->writes))
            pthread_cond_wait(&spill->work, &spill->lock);
        /* Taking turns bounds how long either kind waits. */
        for (int i = 0; i < 16 && !TAILQ_EMPTY(&spill->reads); i++)
            serve_one(spill, &spill->reads);
        if (!TAILQ_EMPTY(&spill->writes))
            serve_one(spill, &spill->writes);
    }
    pthread_mutex_unlock(&spill->lock);
    return NULL;
}

static void complete_all(struct request_queue *queue)
{
    struct store_request *request;
    while ((request = TAILQ_FIRST(queue))) {
        TAILQ_REMOVE(queue, request, link);
        request->done(request);
    }
}

static void collect(struct watch *watch, uint32_t events)
{
    (void)events;
    struct spill *spill = CONTAINER_OF(watch, struct spill, finished_event);
    struct request_queue finished = TAILQ_HEAD_INITIALIZER(finished);
    eventfd_t count;
    eventfd_read(watch->fd, &count);
    pthread_mutex_lock(&spill->lock);
    TAILQ_CONCAT(&finished, &spill->finished, link);
    spill->store.status = spill->status;
    pthread_mutex_unlock(&spill->lock);
    complete_all(&finished);
}

static void spill_submit(struct store *store, struct store_request *request)
{
    struct spill *spill = CONTAINER_OF(store, struct spill, store);
    bool is_read = request->verb == STORE_GET || request->verb == STORE_CHECK;
    struct request_queue *queue = is_read ? &spill->reads : &spill->writes;
    pthread_mutex_lock(&spill->lock);
    TAILQ_INSERT_TAIL(queue, request, link);
    pthread_mutex_unlock(&spill->lock);
    pthread_cond_signal(&spill->work);
}

static void spill_close(struct store *store)
{
    struct spill *spill = CONTAINER_OF(store, struct spill, store);
    pthread_mutex_lock(&spill->lock);
    spill->stopping = true;
    pthread_mutex_unlock(&spill->lock);
    pthread_cond_signal(&spill->work);
    pthread_join(spill->thread, NULL);
    complete_all(&spill->finished);
    complete_all(&spill->reads);
    complete_all(&spill->writes);
    loop_unwatch(spill->loop, &spill->finished_event);
    close(spill->finished_event.fd);
    spill_file_close(spill->file, store->holds_nothing);
    free(spill);
}

/* The thread takes no signal, which also turns SIGXFSZ into a plain error. */
static int start_thread(struct spill *spill)
{
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(&spill->thread, NULL, serve, spill);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return error;
}

struct store *spill_store_open(const struct store_options *options)
{
    static const struct store_ops ops = {.submit = spill_submit, .close = spill_close};
    struct spill_file *file = spill_file_open(options->uri + strlen("spill:"), options);
    if (!file)
        return NULL;
    struct spill *spill = must_allocate(1, sizeof(*spill));
    *spill = (struct spill){
        .store.ops = &ops,
        .loop = options->loop,
        .finished_event = {.fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK), .ready = collect},
        .file = file,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .work = PTHREAD_COND_INITIALIZER,
        .reads = TAILQ_HEAD_INITIALIZER(spill->reads),
        .writes = TAILQ_HEAD_INITIALIZER(spill->writes),
        .finished = TAILQ_HEAD_INITIALIZER(spill->finished),
        .status = spill_file_status(file),
    };
    spill->store.status = spill->status;
    int error = spill->finished_event.fd < 0 ? errno : start_thread(spill);
    if (!error) {
        loop_watch(spill->loop, &spill->finished_event, EPOLLIN);
        return &spill->store;
    }
    log_error("cannot start the spill file's thread: %s; raise ulimit -u, -n or -v",
              strerror(error));
    if (spill->finished_event.fd >= 0)
        close(spill->finished_event.fd);
    spill_file_close(file, false);
    free(spill);
    return NULL;
}
