#include "sizing/team.h"

#include <dirent.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"

#define REDIS_BATCH 1000
#define LIGHT_BATCH 2 /* transactions for each server between two thoughts */

void team_start(struct team *team)
{
    const struct team_recipe *recipe = team->recipe;
    /* A lone server has nothing to share, and a scanner would only take its CPU. */
    const char *run_options = recipe->guests > 1 ? "--share sizing" : "--no-share";
    if (recipe->is_redis) {
        struct args args = {0};
        args_add_run(&args, team->host, run_options);
        team->redis = redis_load_create(recipe->redis_bytes, &args);
        team->guests[0].child = child_start(&args, NULL);
        return;
    }
    struct guest_setting setting = {.host = team->host, .run_options = run_options};
    for (uint32_t i = 0; i < recipe->guests; i++) {
        team->guests[i] = guest_start(&recipe->guest, &setting, i + 1,
                                      team->host ? "a paged server" : "a plain server");
        team->clients[i] = team->guests[i].client;
    }
}

void team_await_ready(struct team *team)
{
    if (team->redis)
        json_decref(redis_load_fill(team->redis, team->guests[0].child));
    for (size_t i = 0; !team->redis && i < team->recipe->guests; i++)
        client_await_ready(team->clients[i]);
}

static void pin_process(pid_t pid, const cpu_set_t *cpus)
{
    char path[32];
    snprintf(path, sizeof(path), "/proc/%d/task", pid);
    DIR *threads = opendir(path);
    for (const struct dirent *entry; threads && (entry = readdir(threads));)
        if (entry->d_name[0] != '.')
            sched_setaffinity((pid_t)strtol(entry->d_name, NULL, 10), sizeof(*cpus), cpus);
    if (threads)
        closedir(threads);
}

static void pin(const struct team *team, size_t cpu)
{
    cpu_set_t cpus;
    CPU_ZERO(&cpus);
    CPU_SET(cpu, &cpus);
    sched_setaffinity(0, sizeof(cpus), &cpus);
    for (size_t i = 0; i < team->recipe->guests; i++)
        pin_process(team->guests[i].child->pid, &cpus);
    if (team->host) {
        pin_process(team->host->child->pid, &cpus);
        pin_process(team->blade->child->pid, &cpus);
    }
}

static double work_once(struct team *team, uint64_t time_left_ns)
{
    if (team->redis) {
        json_decref(redis_load_run(team->redis, REDIS_BATCH));
        return REDIS_BATCH;
    }
    struct load load = {.duration_ns = time_left_ns};
    if (team->recipe->think_ns)
        load = (struct load){.transactions = LIGHT_BATCH};
    return (double)clients_run(team->clients, team->recipe->guests, &load).transactions;
}

void team_take_turn(struct team *team, size_t cpu, uint64_t turn_ns)
{
    pin(team, cpu);
    uint64_t start = now_ns(), now = start;
    team->work = team->busy_seconds = 0;
    for (; now - start < turn_ns; now = now_ns()) {
        team->work += work_once(team, turn_ns - (now - start));
        team->busy_seconds += (double)(now_ns() - now) / 1e9;
        if (team->recipe->think_ns)
            sleep_ns(team->recipe->think_ns);
    }
    team->seconds = (double)(now - start) / 1e9;
}

void team_stop(struct team *team)
{
    const struct team_recipe *recipe = team->recipe;
    if (team->redis) {
        redis_load_free(team->redis);
        child_stop(team->guests[0].child);
    } else {
        clients_check(team->clients, recipe->guests, false);
        for (size_t i = 0; i < recipe->guests; i++)
            guest_stop(&team->guests[i]);
    }
    daemon_stop(team->host);
    daemon_stop(team->blade);
}
