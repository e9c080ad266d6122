#include "plan/output.h"

#include <inttypes.h>
#include <jansson.h>
#include <math.h>

#include "base/units.h"
#include "service/grid.h"
#include "service/json_values.h"

#define PLAN_FORMAT 1

/* Performance per dollar is given as a multiple of Max's, or of Base's if Max cannot be built. */
static enum configuration reference(const struct plan *plan)
{
    return plan->estimates[CONFIGURATION_MAX].obstacle ? CONFIGURATION_BASE : CONFIGURATION_MAX;
}

static double value_ratio(const struct plan *plan, enum configuration a, enum configuration b)
{
    return plan_performance_per_cost(&plan->estimates[a]) /
           plan_performance_per_cost(&plan->estimates[b]);
}

static double break_even(const struct plan *plan, enum configuration a, enum configuration b)
{
    return plan_break_even(&plan->inputs->prices, &plan->estimates[a], &plan->estimates[b]);
}

static const char *speed_source(const struct plan *plan, enum configuration i)
{
    if (i == CONFIGURATION_MAX || i == CONFIGURATION_BASE)
        return "by definition";
    return plan->inputs->speed_measured[i] ? "measured" : "assumed";
}

static void add_fitting(struct grid *grid, const struct fitting *fitting)
{
    if (fitting->dimms)
        grid_add(grid, "%" PRIu64 " x %gG", fitting->dimms,
                 (double)fitting->dimm_bytes / (double)GIB(1));
    else
        grid_add(grid, "-");
}

static void print_table(FILE *out, const struct plan *plan)
{
    /* The padding keeps the columns in place from one plan to the next. */
    struct grid grid = grid_start("        ,VMs each,Servers,Blades,Local DIMMs,   On blade, Total "
                                  "cost,   (power),Speed, Perf/$",
                                  1);
    grid.is_tight = true;
    for (enum configuration i = 0; i < CONFIGURATION_COUNT; i++) {
        const struct estimate *e = &plan->estimates[i];
        if (e->obstacle)
            continue;
        grid_add(&grid, "%s", configurations[i].name);
        grid_add(&grid, "%" PRIu64, e->vms_per_server);
        grid_add(&grid, "%" PRIu64, e->servers);
        grid_add(&grid, "%" PRIu64, e->blades);
        add_fitting(&grid, &e->local);
        add_fitting(&grid, &e->remote);
        grid_add(&grid, "%.0f", e->total_cost);
        grid_add(&grid, "%.0f", e->power_cost);
        grid_add(&grid, "%.2f", plan->inputs->demand.speed[i]);
        grid_add(&grid, "%.2fx", value_ratio(plan, i, reference(plan)));
    }
    grid_finish(&grid, out, SIZE_MAX);
    for (enum configuration i = 0; i < CONFIGURATION_COUNT; i++)
        if (plan->estimates[i].obstacle)
            fprintf(out, "%-8s cannot be built: %s\n", configurations[i].name,
                    plan->estimates[i].obstacle);
}

static void print_contest(FILE *out, const struct plan *plan, enum configuration with,
                          enum configuration without)
{
    double gain = 100 * (value_ratio(plan, with, without) - 1);
    double price = break_even(plan, with, without);
    fprintf(out, "%s gives %.1f%% %s performance per dollar than %s", configurations[with].name,
            fabs(gain), gain < 0 ? "less" : "more", configurations[without].name);
    if (price < 0)
        fputs(", and would lose even with a free blade.\n", out);
    else
        fprintf(out, ". That flips at a blade price of %.0f.\n", price);
}

static void print_verdict(FILE *out, const struct plan *plan)
{
    enum configuration with = plan_best(plan->estimates, true);
    enum configuration without = plan_best(plan->estimates, false);
    bool blade_wins = with != CONFIGURATION_COUNT && value_ratio(plan, with, without) > 1;
    fprintf(out, "\nBest: %s, when an empty blade costs %.0f.\n",
            configurations[blade_wins ? with : without].name, plan->inputs->prices.blade_price);
    if (with != CONFIGURATION_COUNT)
        print_contest(out, plan, with, without);
    if ((with != CONFIGURATION_DM || without != CONFIGURATION_MAX) &&
        !plan->estimates[CONFIGURATION_DM].obstacle && reference(plan) == CONFIGURATION_MAX)
        print_contest(out, plan, CONFIGURATION_DM, CONFIGURATION_MAX);
}

static void print_sources(FILE *out, const struct plan *plan)
{
    const struct plan_inputs *inputs = plan->inputs;
    if (!inputs->price_file)
        fputs("\nPrices:  ASSUMPTIONS, not quotes. Edit the output of --print-prices, and pass it "
              "to --prices.\n",
              out);
    else if (inputs->assumed_prices)
        fprintf(out, "\nPrices:  from your file; the %zu that it leaves out are assumptions.\n",
                inputs->assumed_prices);
    else
        fputs("\nPrices:  from your file.\n", out);
    fprintf(out, "Sharing: saves %.0f%% of memory (%s).\nSpeed:  ", 100 * inputs->demand.saved,
            inputs->saved_source);
    for (enum configuration i = CONFIGURATION_CBPS; i < CONFIGURATION_COUNT; i++)
        fprintf(out, " %s %s%s", configurations[i].name, speed_source(plan, i),
                i + 1 < CONFIGURATION_COUNT ? "," : ".\n");
    if (inputs->emulated)
        fputs("The measurements come from emulated VMs, which flatter paging.\n", out);
}

void plan_print_text(FILE *out, const struct plan *plan)
{
    const struct demand *demand = &plan->inputs->demand;
    fprintf(out, "%" PRIu64 " VMs of %s, at most %" PRIu64 " on a server, owned for %g years\n\n",
            demand->vms, format_size(demand->vm_bytes).text, demand->vms_per_server,
            plan->inputs->prices.years);
    print_table(out, plan);
    print_verdict(out, plan);
    print_sources(out, plan);
}

static json_t *cents(double amount)
{
    return json_real(round(amount * 100) / 100);
}

static json_t *describe_row(const struct plan *plan, enum configuration i)
{
    const struct estimate *e = &plan->estimates[i];
    json_t *row =
        json_pack("{ss ss?}", "configuration", configurations[i].name, "obstacle", e->obstacle);
    if (e->obstacle)
        return row;
    json_object_set_new(row, "vms_per_server", json_count(e->vms_per_server));
    json_object_set_new(row, "servers", json_count(e->servers));
    json_object_set_new(row, "blades", json_count(e->blades));
    json_object_set_new(row, "channels", json_count(e->local.channels));
    json_object_set_new(row, "local_dimms", json_count(e->local.dimms));
    json_object_set_new(row, "local_dimm_bytes", json_count(e->local.dimm_bytes));
    json_object_set_new(row, "blade_dimms", json_count(e->remote.dimms));
    json_object_set_new(row, "blade_dimm_bytes",
                        json_count(e->remote.dimms ? e->remote.dimm_bytes : 0));
    json_object_set_new(row, "server_cost", cents(e->server_cost));
    json_object_set_new(row, "total_cost", cents(e->total_cost));
    json_object_set_new(row, "power_cost", cents(e->power_cost));
    json_object_set_new(row, "speed", json_real(plan->inputs->demand.speed[i]));
    json_object_set_new(row, "speed_source", json_string(speed_source(plan, i)));
    json_object_set_new(row, "performance_per_dollar",
                        json_real(value_ratio(plan, i, reference(plan))));
    return row;
}

static json_t *describe_break_evens(const struct plan *plan)
{
    json_t *list = json_array();
    for (enum configuration a = CONFIGURATION_DM; a < CONFIGURATION_COUNT; a++) {
        for (enum configuration b = 0; b < CONFIGURATION_DM; b++) {
            if (plan->estimates[a].obstacle || plan->estimates[b].obstacle)
                continue;
            double price = break_even(plan, a, b);
            json_array_append_new(list,
                                  json_pack("{ss ss so?}", "configuration", configurations[a].name,
                                            "against", configurations[b].name, "blade_price",
                                            price < 0 ? NULL : cents(price)));
        }
    }
    return list;
}

void plan_print_json(FILE *out, const struct plan *plan)
{
    const struct plan_inputs *inputs = plan->inputs;
    const struct demand *demand = &inputs->demand;
    json_t *rows = json_array();
    for (enum configuration i = 0; i < CONFIGURATION_COUNT; i++)
        json_array_append_new(rows, describe_row(plan, i));
    json_t *document = json_pack(
        "{si so so so sf sf sb sf ss sb ss so so}", "format", PLAN_FORMAT, "vms",
        json_count(demand->vms), "vm_bytes", json_count(demand->vm_bytes), "vms_per_server",
        json_count(demand->vms_per_server), "years", inputs->prices.years, "blade_price",
        inputs->prices.blade_price, "prices_assumed", !inputs->price_file || inputs->assumed_prices,
        "saved_fraction", demand->saved, "saved_source", inputs->saved_source, "emulated",
        inputs->emulated, "reference", configurations[reference(plan)].name, "rows", rows,
        "break_even", describe_break_evens(plan));
    json_dumpf(document, out, JSON_INDENT(1) | JSON_REAL_PRECISION(14));
    fputc('\n', out);
    json_decref(document);
}

/* No text in a row holds a comma or a quote. */
void plan_print_csv(FILE *out, const struct plan *plan)
{
    json_t *columns = describe_row(plan, reference(plan));
    const char *key;
    json_t *value;
    const char *separator = "";
    json_object_foreach (columns, key, value) {
        fprintf(out, "%s%s", separator, key);
        separator = ",";
    }
    for (enum configuration i = 0; i < CONFIGURATION_COUNT; i++) {
        json_t *row = describe_row(plan, i);
        separator = "\n";
        json_object_foreach (columns, key, value) {
            const json_t *cell = json_object_get(row, key);
            fprintf(out, "%s%s", separator, json_is_string(cell) ? json_string_value(cell) : "");
            if (json_is_number(cell))
                fprintf(out, "%.14g", json_number_value(cell));
            separator = ",";
        }
        json_decref(row);
    }
    fputc('\n', out);
    json_decref(columns);
}
