/* One hiredis connection on our loop. */
#include <fcntl.h>
#include <stdarg.h>

#include "store/redis/redis.h"

static void want(struct redis_channel *channel, uint32_t set, uint32_t clear)
{
    uint32_t events = channel->watch.active ? channel->watch.events : 0;
    loop_watch(channel->node->redis->loop, &channel->watch, (events | set) & ~clear);
}

static void add_read(void *channel)
{
    want(channel, EPOLLIN, 0);
}

static void delete_read(void *channel)
{
    want(channel, 0, EPOLLIN);
}

static void add_write(void *channel)
{
    want(channel, EPOLLOUT, 0);
}

static void delete_write(void *channel)
{
    want(channel, 0, EPOLLOUT);
}

/* hiredis is about to free the context, whether we asked it to or not. */
static void clean_up(void *data)
{
    struct redis_channel *channel = data;
    const redisAsyncContext *context = channel->context;
    loop_unwatch(channel->node->redis->loop, &channel->watch);
    channel->context = NULL;
    channel->is_ready = false;
    if (context && context->c.err)
        redis_node_fail(channel->node, "%s", context->c.errstr);
    else
        redis_node_fail(channel->node, "the connection was closed");
}

static void channel_ready(struct watch *watch, uint32_t events)
{
    struct redis_channel *channel = CONTAINER_OF(watch, struct redis_channel, watch);
    if (events & (EPOLLIN | EPOLLERR | EPOLLHUP))
        redisAsyncHandleRead(channel->context);
    if ((events & EPOLLOUT) && channel->context)
        redisAsyncHandleWrite(channel->context);
}

void redis_channel_open(struct redis_channel *channel, const char *address)
{
    redisAsyncContext *context = redisAsyncConnect(address, channel->node->port);
    if (!context || context->err) {
        redis_node_fail(channel->node, "%s", context ? context->errstr : "out of memory");
        if (context)
            redisAsyncFree(context);
        return;
    }
    fcntl(context->c.fd, F_SETFD, FD_CLOEXEC);
    channel->context = context;
    channel->watch = (struct watch){.fd = context->c.fd, .ready = channel_ready};
    channel->unanswered = channel->silent_ticks = 0;
    context->data = context->ev.data = channel;
    context->ev.addRead = add_read;
    context->ev.delRead = delete_read;
    context->ev.addWrite = add_write;
    context->ev.delWrite = delete_write;
    context->ev.cleanup = clean_up;
    redis_node_greet(channel);
}

void redis_channel_close(struct redis_channel *channel)
{
    channel->is_ready = false;
    if (channel->context)
        redisAsyncFree(channel->context);
}

static void ignore_reply(redisAsyncContext *context, void *reply, void *data)
{
    (void)reply, (void)data;
    redis_answered(context);
}

bool redis_send(struct redis_channel *channel, redisCallbackFn *callback, void *data,
                const char *format, ...)
{
    if (!channel->context || channel->node->has_failed)
        return false;
    va_list arguments;
    va_start(arguments, format);
    int result = redisvAsyncCommand(channel->context, callback ? callback : ignore_reply, data,
                                    format, arguments);
    va_end(arguments);
    if (result != REDIS_OK)
        return false;
    if (channel->unanswered++ == 0)
        redis_stay_alert(channel->node->redis);
    return true;
}

struct redis_channel *redis_answered(redisAsyncContext *context)
{
    struct redis_channel *channel = context->data;
    channel->unanswered--;
    channel->silent_ticks = 0;
    return channel;
}
