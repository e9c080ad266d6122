#include "plan/model.h"

#include <math.h>

#define HOURS_A_YEAR 8760

const struct configuration_traits configurations[CONFIGURATION_COUNT] = {
    [CONFIGURATION_MAX] = {"Max", false, false},
    [CONFIGURATION_BASE] = {"Base", false, false},
    [CONFIGURATION_CBPS] = {"CBPS", true, false},
    [CONFIGURATION_DM] = {"DM", false, true},
    [CONFIGURATION_DM_CBPS] = {"DM+CBPS", true, true},
};

/* Fractions such as 0.4 are inexact, which must not buy a DIMM or lose a VM. */
static const double slack = 1e-9;

static double whole_above(double value)
{
    return fmax(0, ceil(value - slack));
}

static double power_cost(const struct prices *prices, double watts)
{
    return watts / 1000 * HOURS_A_YEAR * prices->years * prices->pue * prices->kwh_price;
}

static double dimm_cost(const struct prices *prices, const struct dimm *dimm)
{
    return dimm->price + power_cost(prices, prices->dimm_watts);
}

/* The cheapest way to give a server `bytes`, with every channel filled alike. */
static struct fitting fit_server(const struct prices *prices, double bytes)
{
    struct fitting best = {.cost = INFINITY};
    for (size_t i = 0; i < prices->dimm_count; i++) {
        const struct dimm *dimm = &prices->dimms[i];
        for (int each = (int)prices->min_channels_per_cpu; each <= prices->max_channels_per_cpu;
             each++) {
            double channels = each * prices->cpus;
            double depth = fmax(1, whole_above(bytes / (double)dimm->bytes / channels));
            double dimms = depth * channels;
            double cost = channels * prices->channel_price +
                          dimms * (prices->slot_price + dimm_cost(prices, dimm));
            if (depth <= prices->max_dimms_per_channel && cost < best.cost)
                best = (struct fitting){dimm->bytes, (uint64_t)dimms, (uint64_t)channels, cost};
        }
    }
    return best;
}

/* The cheapest way to put `bytes` in one server's share of a blade's slots. */
static struct fitting fit_blade(const struct prices *prices, double bytes)
{
    struct fitting best = {.cost = INFINITY};
    for (size_t i = 0; i < prices->dimm_count; i++) {
        const struct dimm *dimm = &prices->dimms[i];
        double dimms = whole_above(bytes / (double)dimm->bytes);
        double cost = dimms * dimm_cost(prices, dimm);
        if (dimms * prices->blade_servers <= prices->blade_slots && cost < best.cost)
            best = (struct fitting){dimm->bytes, (uint64_t)dimms, 0, cost};
    }
    return best;
}

static void add_costs(const struct prices *prices, bool has_blade, struct estimate *estimate)
{
    double price = prices->cpus * prices->cpu_price + prices->board_price +
                   prices->disks * prices->disk_price + (has_blade ? prices->link_price : 0);
    double watts = prices->cpus * prices->cpu_watts + prices->board_watts +
                   prices->disks * prices->disk_watts + (has_blade ? prices->link_watts : 0);
    double server =
        price + power_cost(prices, watts) + estimate->local.cost + estimate->remote.cost;
    double blade = has_blade ? prices->blade_price + power_cost(prices, prices->blade_watts) : 0;
    double servers = (double)estimate->servers;
    double blades = (double)estimate->blades;

    estimate->server_cost = server + blade / prices->blade_servers;
    estimate->total_cost = servers * server + blades * blade;
    watts += (double)(estimate->local.dimms + estimate->remote.dimms) * prices->dimm_watts;
    estimate->power_cost = power_cost(prices, servers * watts + blades * prices->blade_watts);
}

struct estimate plan_estimate(const struct prices *prices, const struct demand *demand,
                              enum configuration configuration)
{
    const struct configuration_traits *traits = &configurations[configuration];
    double most = (double)demand->vms_per_server;
    double local = most * (double)demand->vm_bytes / (configuration == CONFIGURATION_MAX ? 1 : 2);
    double vm_bytes = (double)demand->vm_bytes * (traits->shares ? 1 - demand->saved : 1);
    double held = traits->has_blade ? most : fmin(most, floor(local / vm_bytes + slack));

    struct estimate estimate = {
        .vms_per_server = (uint64_t)held,
        .servers = (uint64_t)whole_above((double)demand->vms / held),
        .local = fit_server(prices, local),
        .performance = (double)demand->vms * demand->speed[configuration],
    };
    if (traits->has_blade) {
        estimate.blades = (uint64_t)whole_above((double)estimate.servers / prices->blade_servers);
        estimate.remote = fit_blade(prices, held * vm_bytes - local);
    }
    if (isinf(estimate.local.cost))
        estimate.obstacle = "a server has too few slots for this much memory";
    else if (isinf(estimate.remote.cost))
        estimate.obstacle = "a blade has too few slots for this much memory";
    else
        add_costs(prices, traits->has_blade, &estimate);
    return estimate;
}

double plan_performance_per_cost(const struct estimate *estimate)
{
    return estimate->performance / estimate->total_cost;
}

enum configuration plan_best(const struct estimate estimates[CONFIGURATION_COUNT], bool has_blade)
{
    enum configuration best = CONFIGURATION_COUNT;
    double most = 0;
    for (enum configuration i = 0; i < CONFIGURATION_COUNT; i++) {
        if (estimates[i].obstacle || configurations[i].has_blade != has_blade)
            continue;
        if (plan_performance_per_cost(&estimates[i]) > most) {
            most = plan_performance_per_cost(&estimates[i]);
            best = i;
        }
    }
    return best;
}

double plan_break_even(const struct prices *prices, const struct estimate *with_blade,
                       const struct estimate *without)
{
    double tying_cost = with_blade->performance / plan_performance_per_cost(without);
    return prices->blade_price + (tying_cost - with_blade->total_cost) / (double)with_blade->blades;
}
