#include "plan/plan.h"

#include <getopt.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "base/units.h"
#include "plan/output.h"
#include "plan/prices.h"

#define EXIT_USAGE 2
#define MOST_VMS 1e9

static const char help[] =
    "Usage: memblade plan --vms N --vm-size SIZE [OPTIONS]\n"
    "\n"
    "Compares the cost of owning servers with memory for all their VMs (Max), with half of it\n"
    "(Base), with half and page sharing (CBPS), with the other half on a blade (DM), and with\n"
    "both (DM+CBPS).\n"
    "\n"
    "  --vms N              How many VMs to host\n"
    "  --vm-size SIZE       The memory of each, such as 64G\n"
    "  --vms-per-server N   How many one server's CPUs can run (default 32)\n"
    "  --prices FILE        Your prices; the defaults are assumptions\n"
    "  --print-prices       Print a price file to edit, and stop\n"
    "  --results FILE       Take speeds and sharing from `memblade bench consolidation`\n"
    "  --sharing PERCENT    The memory that sharing saves (default: measured, or else 40)\n"
    "  --json, --csv        Print for scripts\n"
    "\n"
    "Examples:\n"
    "  memblade plan --print-prices > prices.ini\n"
    "  memblade plan --vms 256 --vm-size 128G --prices prices.ini\n";

struct request {
    struct plan_inputs inputs;
    const char *results;
    double sharing; /* negative: not given */
    bool help, print_prices;
    void (*print)(FILE *out, const struct plan *plan);
};

static const char *parse_count(const char *text, double least, uint64_t *count)
{
    double number = 0;
    const char *problem = parse_amount(text, &number);
    if (problem)
        return problem;
    if (number < least || number > MOST_VMS || fmod(number, 1) != 0)
        return least > 1 ? "must be a whole number from 2 to 1000000000, since Base holds half"
                         : "must be a whole number from 1 to 1000000000";
    *count = (uint64_t)number;
    return NULL;
}

static const char *parse_vm_size(const char *text, uint64_t *bytes)
{
    const char *problem = parse_size(text, bytes);
    return problem || *bytes >= MIB(1) ? problem : "is too small; add a unit, as in 64G";
}

static const char *parse_percent(const char *text, double *fraction)
{
    size_t length = strlen(text);
    bool has_sign = length && text[length - 1] == '%';
    char *digits = must_format("%.*s", (int)(length - has_sign), text);
    double percent = 0;
    const char *problem = parse_amount(digits, &percent);
    free(digits);
    *fraction = percent / 100;
    if (!problem && !has_sign && percent > 0 && percent < 1)
        return "is ambiguous: write a percentage with its sign, such as 40%";
    return problem || percent <= 99 ? problem : "must be from 0 to 99";
}

static const struct option options[] = {
    {"vms", required_argument, NULL, 'n'},
    {"vm-size", required_argument, NULL, 's'},
    {"vms-per-server", required_argument, NULL, 'k'},
    {"prices", required_argument, NULL, 'p'},
    {"print-prices", no_argument, NULL, 'P'},
    {"results", required_argument, NULL, 'r'},
    {"sharing", required_argument, NULL, 'S'},
    {"json", no_argument, NULL, 'j'},
    {"csv", no_argument, NULL, 'c'},
    {"help", no_argument, NULL, 'h'},
    {0},
};

static const char *apply_option(struct request *request, int letter, const char *value)
{
    struct demand *demand = &request->inputs.demand;
    switch (letter) {
    case 'n':
        return parse_count(value, 1, &demand->vms);
    case 's':
        return parse_vm_size(value, &demand->vm_bytes);
    case 'k':
        return parse_count(value, 2, &demand->vms_per_server);
    case 'S':
        return parse_percent(value, &request->sharing);
    case 'p':
        request->inputs.price_file = value;
        break;
    case 'r':
        request->results = value;
        break;
    case 'P':
        request->print_prices = true;
        break;
    case 'j':
        request->print = plan_print_json;
        break;
    case 'c':
        request->print = plan_print_csv;
        break;
    default:
        request->help = true;
    }
    return NULL;
}

static bool read_options(int argc, char **argv, struct request *request)
{
    int letter;
    int index = 0;
    while ((letter = getopt_long(argc, argv, ":h", options, &index)) != -1) {
        if (letter == '?' || letter == ':') {
            log_error("'%s' %s; see 'memblade plan --help'", argv[optind - 1],
                      letter == ':' ? "needs a value" : "is not an option");
            return false;
        }
        const char *problem = apply_option(request, letter, optarg);
        if (problem) {
            log_error("--%s '%s': %s", options[index].name, optarg, problem);
            return false;
        }
    }
    if (optind < argc)
        log_error("unexpected word '%s'; see 'memblade plan --help'", argv[optind]);
    return optind == argc;
}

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
    request->print(stdout, &plan);
    return EXIT_SUCCESS;
}

int plan_main(int argc, char **argv)
{
    /* The report found 40% saved, DM within 10% of Max, and a "slight" cost for sharing. */
    struct request request = {
        .inputs.demand = {.vms_per_server = 32, .saved = 0.4, .speed = {1, 1, 0.95, 0.9, 0.9}},
        .inputs.saved_source = "assumed",
        .sharing = -1,
        .print = plan_print_text,
    };
    struct plan_inputs *inputs = &request.inputs;
    if (!read_options(argc, argv, &request))
        return EXIT_USAGE;
    if (request.help) {
        fputs(help, stdout);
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
