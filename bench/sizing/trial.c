#include "sizing/trial.h"

#include <inttypes.h>
#include <math.h>
#include <pthread.h>
#include <stdlib.h>

#include "base/log.h"
#include "harness/rounds.h"

#define AMPLE GIB(8) /* the blade's capacity, and the budget while the servers start */

struct turn {
    struct team *team;
    size_t cpu;
    uint64_t ns;
};

/* Sums over rounds, of two turns each. */
struct tally {
    double rounds;
    double speed, speed_squares, busy_speed; /* against the plain side */
    double plain_rate;
    double local_bytes, demand_bytes, saved_bytes, reported;
};

static void *take_turn(void *context)
{
    const struct turn *turn = context;
    team_take_turn(turn->team, turn->cpu, turn->ns);
    return NULL;
}

static void take_turns(const struct trial_plan *plan, struct team teams[2], size_t swap)
{
    pthread_t threads[2];
    struct turn turns[2];
    for (size_t i = 0; i < 2; i++) {
        turns[i] = (struct turn){&teams[i], plan->cpus[i ^ swap], plan->turn_ns};
        if (pthread_create(&threads[i], NULL, take_turn, &turns[i]) != 0)
            log_fatal("cannot start a thread");
    }
    for (size_t i = 0; i < 2; i++)
        pthread_join(threads[i], NULL);
}

static void run_round(const struct trial_plan *plan, struct team teams[2], struct tally *tally)
{
    double rates[2] = {0}, busy_rates[2] = {0};
    for (size_t swap = 0; swap < 2; swap++) {
        take_turns(plan, teams, swap);
        for (size_t i = 0; i < 2; i++) {
            rates[i] += teams[i].work / teams[i].seconds / 2;
            busy_rates[i] += teams[i].work / teams[i].busy_seconds / 2;
        }
    }
    double speed = rates[1] / rates[0];
    tally->rounds++;
    tally->speed += speed;
    tally->speed_squares += speed * speed;
    tally->busy_speed += busy_rates[1] / busy_rates[0];
    tally->plain_rate += rates[0];
}

static void add_memory(const struct daemon *host, struct tally *tally)
{
    json_t *stats = daemon_stat(host), *guests = json_object_get(stats, "guests");
    tally->local_bytes += stat_of(stats, "local_bytes");
    tally->demand_bytes += stat_of(stats, "demand_bytes");
    tally->saved_bytes += stat_of(stats, "net_saved_bytes");
    for (size_t i = 0; i < json_array_size(guests); i++)
        tally->reported += stat_of(json_array_get(guests, i), "slowdown_ppm") / 1e6 /
                           (double)json_array_size(guests);
    json_decref(stats);
}

static json_t *describe(const struct trial_plan *plan, const struct tally *tally)
{
    json_t *row = json_object();
    double rounds = tally->rounds, speed = tally->speed / rounds;
    double variance = fmax(0, tally->speed_squares / rounds - speed * speed);
    stat_set(row, "demand_bytes", round(tally->demand_bytes / rounds));
    stat_set(row, "local_bytes", round(tally->local_bytes / rounds));
    stat_set(row, "saved_percent", 100 * tally->saved_bytes / tally->demand_bytes);
    stat_set(row, "slowdown_percent", 100 * (1 - speed));
    stat_set(row, "slowdown_error", 100 * sqrt(variance / (rounds - 1)));
    stat_set(row, "reported_percent", 100 * tally->reported / rounds);
    if (plan->recipe.think_ns)
        stat_set(row, "busy_slowdown_percent", 100 * (1 - tally->busy_speed / rounds));
    stat_set(row, "plain_per_second", tally->plain_rate / rounds);
    return row;
}

static void set_limit(const struct daemon *host, uint64_t local_bytes, const char *slowdown)
{
    struct args args = {0};
    args_add_memblade(&args);
    if (local_bytes)
        args_add_words(&args, "set --local %" PRIu64 " --host", local_bytes);
    else
        args_add_words(&args, "set --local auto --slowdown %s --host", slowdown);
    args_add(&args, "%s", host->address);
    child_run(&args);
}

json_t *trial_run(const struct trial_plan *plan, uint64_t local_bytes, const char *slowdown)
{
    struct team teams[2] = {{.recipe = &plan->recipe}, {.recipe = &plan->recipe}};
    struct team *paged = &teams[1];
    paged->blade = daemon_start_blade(plan->transport, AMPLE, "--quiet");
    paged->host = daemon_start_host(AMPLE, paged->blade, "");
    for (size_t i = 0; i < 2; i++)
        team_start(&teams[i]);
    for (size_t i = 0; i < 2; i++)
        team_await_ready(&teams[i]);
    set_limit(paged->host, local_bytes, slowdown);

    struct tally settling = {0}, tally = {0};
    for (uint64_t spent = 0; spent < plan->settle_ns; spent += 2 * plan->turn_ns)
        run_round(plan, teams, &settling);
    for (uint64_t spent = 0; spent < plan->measure_ns; spent += 2 * plan->turn_ns) {
        run_round(plan, teams, &tally);
        add_memory(paged->host, &tally);
    }
    set_limit(paged->host, AMPLE, NULL);
    for (size_t i = 0; i < 2; i++)
        team_stop(&teams[i]);
    return describe(plan, &tally);
}
