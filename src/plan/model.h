/* The cost model: what it costs to own enough servers for a set of VMs, in each of the report's
 * five configurations. It makes no system calls. docs/cost-model.md works through a case. */
#pragma once

#include "base/util.h"

#define PLAN_MAX_DIMM_SIZES 16

enum configuration {
    CONFIGURATION_MAX,     /* local memory for all of a server's VMs */
    CONFIGURATION_BASE,    /* local memory for half of them */
    CONFIGURATION_CBPS,    /* Base, with identical pages shared */
    CONFIGURATION_DM,      /* Base, with the other half on a blade */
    CONFIGURATION_DM_CBPS, /* both */
    CONFIGURATION_COUNT,
};

struct configuration_traits {
    const char *name;
    bool shares;
    bool has_blade;
};

extern const struct configuration_traits configurations[CONFIGURATION_COUNT];

struct dimm {
    uint64_t bytes;
    double price;
};

/* Counts are whole numbers. They are doubles so that one table can read every member. */
struct prices {
    double version;
    double cpus, cpu_price, cpu_watts;
    double board_price, board_watts;
    double min_channels_per_cpu, max_channels_per_cpu, channel_price;
    double max_dimms_per_channel, slot_price, dimm_watts;
    double disks, disk_price, disk_watts;
    double blade_price, blade_watts, blade_servers, blade_slots, link_price, link_watts;
    double years, kwh_price, pue;
    struct dimm dimms[PLAN_MAX_DIMM_SIZES];
    size_t dimm_count;
};

struct demand {
    uint64_t vms;
    uint64_t vm_bytes;
    uint64_t vms_per_server;           /* as many as its CPUs can run: at least 2 */
    double saved;                      /* the fraction of memory that sharing saves, below 1 */
    double speed[CONFIGURATION_COUNT]; /* of one VM, where Max's is 1 */
};

/* Memory as bought. `cost` includes its power. */
struct fitting {
    uint64_t dimm_bytes;
    uint64_t dimms;
    uint64_t channels; /* 0 in a blade */
    double cost;
};

struct estimate {
    const char *obstacle; /* why it cannot be built, or NULL; if set, ignore the rest */
    uint64_t vms_per_server, servers, blades;
    struct fitting local, remote; /* one server's */
    double server_cost;           /* one server, with its share of a fully used blade */
    double total_cost;
    double power_cost;  /* part of the total */
    double performance; /* in VMs at Max's speed */
};

struct estimate plan_estimate(const struct prices *prices, const struct demand *demand,
                              enum configuration configuration);
double plan_performance_per_cost(const struct estimate *estimate);
/* The configuration with the most performance per cost among those with a blade, or among those
 * without. CONFIGURATION_COUNT if none can be built. */
enum configuration plan_best(const struct estimate estimates[CONFIGURATION_COUNT], bool has_blade);
/* The price of an empty blade at which the two tie. Negative if a free one would still lose. */
double plan_break_even(const struct prices *prices, const struct estimate *with_blade,
                       const struct estimate *without);
