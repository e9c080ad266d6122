#include "plan/plan.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/units.h"
#include "plan/output.h"
#include "plan/prices.h"
#include "service/option_values.h"

#define MOST_VMS 1e9

static const char help[] =
    "Usage: memblade plan --vms N --vm-size SIZE [OPTIONS]\n"
    "\n"
    "Compares the cost of owning servers with memory for all their VMs (Max), with half of it\n"
    "(Base), with half and page sharing (CBPS), with the other half on a blade (DM), and with\n"
    "both (DM+CBPS).\n"
    "\n";

static const char examples[] = "\n"
                               "Examples:\n"
                               "  memblade plan --print-prices > prices.ini\n"
                               "  memblade plan --vms 256 --vm-size 128G --prices prices.ini\n";

struct request {
    struct plan_inputs inputs;
    const char *results;
    double sharing; /* negative: not given */
    bool print_prices, json, csv;
};

static const char *read_count(const struct option *option, const char *text, void *count)
{
    double least = (double)option->least;
    double number = 0;
    const char *problem = parse_amount(text, &number);
    if (problem)
        return problem;
    if (number < least || number > MOST_VMS || fmod(number, 1) != 0)
        return least > 1 ? "must be a whole number from 2 to 1000000000, since Base holds half"
                         : "must be a whole number from 1 to 1000000000";
    *(uint64_t *)count = (uint64_t)number;
    return NULL;
}

static const char *read_saving(const struct option *option, const char *text, void *fraction)
{
    (void)option;
    size_t length = strlen(text);
    bool has_sign = length && text[length - 1] == '%';
    char *digits = must_format("%.*s", (int)(length - has_sign), text);
    double percent = 0;
    const char *problem = parse_amount(digits, &percent);
    free(digits);
    *(double *)fraction = percent / 100;
    if (!problem && !has_sign && percent > 0 && percent < 1)
        return "is ambiguous: write a percentage with its sign, such as 40%";
    return problem || percent <= 99 ? problem : "must be from 0 to 99";
}

#define AT(member) .offset = offsetof(struct request, member)

static const struct option options[] = {
    {"vms", "N", "How many VMs to host", .read = read_count, AT(inputs.demand.vms), .least = 1},
    {"vm-size", "SIZE", "The memory of each, such as 64G", .read = read_size,
     AT(inputs.demand.vm_bytes), .least = MIB(1)},
    {"vms-per-server", "N", "How many one server's CPUs can run (default 32)", .read = read_count,
     AT(inputs.demand.vms_per_server), .least = 2},
    {"prices", "FILE", "Your prices; the defaults are assumptions", .read = read_text,
     AT(inputs.price_file)},
    {"print-prices", NULL, "Print a price file to edit, and stop", .read = read_switch,
     AT(print_prices)},
    {"results", "FILE", "Take speeds and sharing from `memblade bench consolidation`",
     .read = read_text, AT(results)},
    {"sharing", "PERCENT", "The memory that sharing saves (default: measured, or else 40)",
     .read = read_saving, AT(sharing)},
    {"json", NULL, "Print JSON, for scripts", .read = read_switch, AT(json)},
    {"csv", NULL, "Print CSV, for scripts", .read = read_switch, AT(csv)},
    {0},
};

static int compare(struct request *request)
{
    struct plan_inputs *inputs = &request->inputs;
    if (!inputs->demand.vms || !inputs->demand.vm_bytes) {
        log_error("say what to host, as in 'memblade plan --vms 256 --vm-size 128G'");
        return EXIT_USAGE;
    }
    if (request->results && !inputs_read_results(request->results, inputs))
        return EXIT_USAGE;
    if (request->sharing >= 0) {
        inputs->demand.saved = request->sharing;
        inputs->saved_source = "given";
    }
    struct plan plan = {.inputs = inputs};
    for (enum configuration i = 0; i < CONFIGURATION_COUNT; i++)
        plan.estimates[i] = plan_estimate(&inputs->prices, &inputs->demand, i);
    if (plan.estimates[CONFIGURATION_BASE].obstacle) {
        log_error("no server can hold even half the memory of that many VMs; lower "
                  "--vms-per-server, or list larger DIMMs in the price file");
        return EXIT_USAGE;
    }
    if (request->json)
        plan_print_json(stdout, &plan);
    else if (request->csv)
        plan_print_csv(stdout, &plan);
    else
        plan_print_text(stdout, &plan);
    return EXIT_SUCCESS;
}

int plan_main(int argc, char **argv)
{
    /* The report found 40% saved, DM within 10% of Max, and a "slight" cost for sharing. */
    struct request request = {
        .inputs.demand = {.vms_per_server = 32, .saved = 0.4, .speed = {1, 1, 0.95, 0.9, 0.9}},
        .inputs.saved_source = "assumed",
        .sharing = -1,
    };
    struct plan_inputs *inputs = &request.inputs;
    struct option_parser parser = {.command = "plan", .table = options, .values = &request};
    enum options_result result = options_read(&parser, argv + (argc > 0));
    if (result == OPTIONS_REFUSED)
        return EXIT_USAGE;
    if (result == OPTIONS_WANT_HELP) {
        fputs(help, stdout);
        options_print(options, 0);
        fputs(examples, stdout);
        return EXIT_SUCCESS;
    }
    prices_assume(&inputs->prices);
    if (inputs->price_file &&
        !prices_read(inputs->price_file, &inputs->prices, &inputs->assumed_prices))
        return EXIT_USAGE;
    if (!request.print_prices)
        return compare(&request);
    prices_write(stdout, &inputs->prices);
    return EXIT_SUCCESS;
}
