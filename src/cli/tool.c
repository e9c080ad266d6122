/* memblade-tool: every command but `run` and `bench`, which the launcher sends elsewhere. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"
#include "cli/commands.h"
#include "cli/help.h"
#include "plan/plan.h"

static const struct command {
    const char *name;
    int (*with_settings)(const struct settings *settings);
    int (*with_words)(int argc, char **argv); /* argv[0] is the command's name */
} commands[] = {
    {"stat", command_stat, NULL},     {"top", command_top, NULL},
    {"set", command_set, NULL},       {"drain", command_drain, NULL},
    {"doctor", command_doctor, NULL}, {"keygen", command_keygen, NULL},
    {"host", command_host, NULL},     {"blade", command_blade, NULL},
    {"plan", NULL, plan_main},
};

static int dispatch(int argc, char **argv)
{
    static struct settings settings;
    static char title[32];
    for (const struct command *command = commands; command < commands + COUNT_OF(commands);
         command++) {
        if (strcmp(command->name, argv[0]) != 0)
            continue;
        snprintf(title, sizeof(title), "memblade %s", command->name);
        log_set_name(title);
        if (command->with_words)
            return command->with_words(argc, argv);
        settings_read(argv, &settings);
        return command->with_settings(&settings);
    }
    log_error("unknown command '%s'; the nearest is '%s'; see 'memblade --help'", argv[0],
              help_nearest_command(argv[0]));
    return EXIT_USAGE;
}

static int show_help(const char *name)
{
    const struct command_help *command = name ? help_find(name) : NULL;
    if (command && command->scopes)
        help_print(command);
    else
        help_print_commands(stdout);
    return EXIT_SUCCESS;
}

static int obey(int argc, char **argv)
{
    if (argc == 0) {
        help_print_commands(stderr);
        return EXIT_USAGE;
    }
    if (strcmp(argv[0], "--version") == 0) {
        puts("memblade " MEMBLADE_VERSION);
        return EXIT_SUCCESS;
    }
    if (strcmp(argv[0], "--help") == 0 || strcmp(argv[0], "-h") == 0 ||
        strcmp(argv[0], "help") == 0)
        return show_help(argv[1]);
    return dispatch(argc, argv);
}

int main(int argc, char **argv)
{
    int status = obey(argc > 0 ? argc - 1 : 0, argv + 1);
    if (fflush(stdout) == 0 && !ferror(stdout))
        return status;
    log_error("cannot write the output: %s", strerror(errno));
    return EXIT_FAILURE;
}
