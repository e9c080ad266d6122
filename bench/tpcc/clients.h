/* The clients of several database servers, all on the calling thread. A server that hangs up, stops
 * answering or answers wrongly is fatal. */
#pragma once

#include "tpcc/protocol.h"

struct client;

/* Returns NULL if nothing listens on `socket` yet. */
struct client *client_connect(const char *socket, uint32_t warehouse, const char *name);
void client_await_ready(struct client *client);
void client_close(struct client *client);

struct load {
    uint64_t duration_ns;  /* stop entering transactions after this long; 0: no limit */
    uint64_t transactions; /* or after this many for each server; 0: no limit */
    double rate; /* random arrivals a second at each server; 0: every terminal is always busy */
};

/* Of all servers together, up to the last answer. */
struct work {
    uint64_t transactions;
    double per_second;
};

struct work clients_run(struct client *const *clients, size_t count, const struct load *load);

/* The response time in nanoseconds that `fraction` of transactions met, over all runs with a
 * `rate` since clients_forget_times(). It counts from when each was due, so it includes waiting
 * for a terminal. NAN if there were none. */
double client_response_ns(struct client *client, double fraction);
void clients_forget_times(struct client *const *clients, size_t count);

/* Checks the consistency conditions, and that each database has every order it acknowledged. */
void clients_check(struct client *const *clients, size_t count, bool all);
