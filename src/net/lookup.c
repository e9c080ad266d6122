#include "net/lookup.h"

#include <pthread.h>
#include <signal.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"

/* Shared with a thread. Whichever side lets go last frees it. */
struct lookup {
    char *host;
    struct addresses addresses;
    pthread_mutex_t lock;
    pthread_cond_t finished;
    int holders;
};

static void add_family(struct addresses *addresses, const struct addrinfo *entry, int family)
{
    size_t *count = &addresses->count_of_both_families;
    for (; entry && *count < LOOKUP_MAX_ADDRESSES; entry = entry->ai_next)
        if (entry->ai_family == family &&
            getnameinfo(entry->ai_addr, entry->ai_addrlen, addresses->text[*count],
                        sizeof(addresses->text[0]), NULL, 0, NI_NUMERICHOST) == 0)
            ++*count;
    if (addresses->count == 0)
        addresses->count = *count;
}

static void resolve(const char *host, int flags, struct addresses *addresses)
{
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = flags};
    struct addrinfo *list;
    int error = getaddrinfo(host, NULL, &hints, &list);
    addresses->problem = gai_strerror(error ? error : EAI_NONAME);
    if (error)
        return;
    add_family(addresses, list, AF_INET);
    add_family(addresses, list, AF_INET6);
    freeaddrinfo(list);
}

void lookup_abandon(struct lookup *lookup)
{
    if (!lookup)
        return;
    pthread_mutex_lock(&lookup->lock);
    bool is_last = --lookup->holders == 0;
    pthread_cond_signal(&lookup->finished);
    pthread_mutex_unlock(&lookup->lock);
    if (is_last) {
        free(lookup->host);
        free(lookup);
    }
}

static void *resolve_in_thread(void *argument)
{
    struct lookup *lookup = argument;
    resolve(lookup->host, 0, &lookup->addresses);
    lookup_abandon(lookup);
    return NULL;
}

struct lookup *lookup_start(const char *host)
{
    struct lookup *lookup = must_allocate(1, sizeof(*lookup));
    lookup->host = must_format("%s", host);
    lookup->holders = 1;
    pthread_mutex_init(&lookup->lock, NULL);
    pthread_cond_init(&lookup->finished, NULL);
    resolve(host, AI_NUMERICHOST, &lookup->addresses);
    if (lookup->addresses.count > 0)
        return lookup;
    sigset_t all;
    sigset_t before;
    pthread_t thread;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    lookup->holders = 2;
    lookup->addresses.problem = "no thread can be started; raise ulimit -u";
    if (pthread_create(&thread, NULL, resolve_in_thread, lookup) == 0)
        pthread_detach(thread);
    else
        lookup->holders = 1;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return lookup;
}

bool lookup_finish(struct lookup **lookup, uint64_t patience_ns, struct addresses *addresses)
{
    struct lookup *ours = *lookup;
    struct timespec deadline = to_timespec(now_ns() + patience_ns);
    pthread_mutex_lock(&ours->lock);
    while (ours->holders > 1 &&
           pthread_cond_clockwait(&ours->finished, &ours->lock, CLOCK_MONOTONIC, &deadline) == 0)
        continue;
    bool is_done = ours->holders == 1;
    pthread_mutex_unlock(&ours->lock);
    if (is_done) {
        *addresses = ours->addresses;
        lookup_abandon(ours);
        *lookup = NULL;
    }
    return is_done;
}
