#include "cli/help.h"

#include <string.h>

#include "cli/options.h"
#include "service/nearest.h"

static const struct command_help commands[] = {
    {"run", FOR_GUEST | FOR_HOST | FOR_POOL | FOR_CONFIG,
     "Run a VM or program with only its hot pages in local memory", "[OPTION...] -- COMMAND...",
     "Without --host, a private host and blade start, take the options below, and\n"
     "end with the last guest. The exit status is the command's; 125 means that\n"
     "memblade failed, 126 that the command cannot run, 127 that it was not found.",
     "  memblade run --slowdown 5% -- qemu-system-x86_64 -m 256 disk.img\n"
     "  memblade run --local 100M --stats stats.json -- sort -S 1G big.txt\n"
     "  memblade run --host /run/memblade/host.sock --share web --min 128M -- \\\n"
     "      qemu-system-x86_64 -name web1 -m 1G web1.img"},
    {"host", FOR_HOST_DAEMON | FOR_HOST | FOR_POOL | FOR_CONFIG,
     "Share one budget of local memory among this machine's guests", "--listen SOCKET [OPTION...]",
     "Runs in the foreground. A new host on the same socket takes running guests\n"
     "back. With no --blade, an embedded blade takes the blade options; its\n"
     "capacity is half of the machine's memory unless given.",
     "  memblade host --listen /tmp/host.sock --slowdown 5%\n"
     "  memblade host --listen /tmp/host.sock --local 8G --key-file blade.key \\\n"
     "      --blade tcp://blade1:7471 --blade tcp://blade2:7471 --copies 2\n"
     "  memblade host --config /etc/memblade/host.conf"},
    {"blade", FOR_BLADE_DAEMON | FOR_POOL | FOR_CONFIG, "Hold pages for hosts: a memory blade",
     "--listen URI --capacity SIZE [OPTION...]",
     "Runs in the foreground. A URI is shm:SOCKET, tcp://HOST:PORT or\n"
     "ofi://HOST:PORT?provider=NAME. A network listener needs --key-file or\n"
     "--insecure.",
     "  memblade blade --listen shm:/tmp/blade.sock --capacity 16G\n"
     "  memblade blade --listen tcp://0.0.0.0:7471 --capacity 64G --key-file blade.key"},
    {"export", FOR_EXPORT, "Serve a block device, such as swap, from the host's blades",
     "[--host SOCKET] --listen SOCKET --size SIZE [OPTION...]\n"
     "   or: memblade export [--host SOCKET] --name NAME --forget",
     "Runs in the foreground, and speaks NBD. The data outlives it: an export started\n"
     "later with the same name has the same blocks.",
     "  memblade export --listen /tmp/swap.sock --size 8G --name swap\n"
     "  memblade export --name swap --forget"},
    {"stat", FOR_STAT, "Show a host's or a blade's statistics",
     "[--host SOCKET | --blade URI] [--json] [--check]",
     "For each guest that reads remote pages, it also estimates how those reads\n"
     "would change with more or less local memory. Fails if nothing answers.",
     "  memblade stat --host /tmp/host.sock\n"
     "  memblade stat --blade tcp://blade1:7471 --key-file blade.key --json"},
    {"top", FOR_TOP, "Watch a host's guests and blades", "[--host SOCKET] [--interval DURATION]",
     "Keys: q quits, s changes the order, and the arrow and page keys scroll.",
     "  memblade top --host /tmp/host.sock --interval 2s"},
    {"set", FOR_SET, "Change a limit while guests run",
     "[--host SOCKET] [--guest NAME|PID] OPTION...\n"
     "   or: memblade set --blade URI (--capacity SIZE | --forget HOST)",
     "A guest's new limit lasts as long as the guest, and a daemon's until it\n"
     "restarts. --lost and --forget give pages up for good: a guest that touches one\n"
     "gets a memory error.",
     "  memblade set --host /tmp/host.sock --local 12G\n"
     "  memblade set --host /tmp/host.sock --guest web1 --min 2G --weight 4\n"
     "  memblade set --host /tmp/host.sock --home\n"
     "  memblade set --blade shm:/tmp/blade.sock --capacity 32G\n"
     "  memblade set --host /tmp/host.sock --lost tcp://blade2:7471 --dry-run"},
    {"drain", FOR_DRAIN, "Move a host's pages off one blade",
     "[--host SOCKET] --blade URI [--undo]",
     "Returns once the blade holds none of this host's pages. Guests keep running.",
     "  memblade drain --host /tmp/host.sock --blade tcp://blade2:7471\n"
     "  memblade drain --host /tmp/host.sock --blade tcp://blade2:7471 --undo"},
    {"doctor", FOR_DOCTOR, "Check this machine, and say how to fix what is missing",
     "[--host SOCKET]", "Changes nothing. Fails if you could not run a guest here.",
     "  memblade doctor"},
    {"keygen", FOR_KEYGEN, "Write a new key for network blades", "[--tenant NAME] FILE",
     "FILE gets mode 0600, and is never overwritten. To serve several tenants, give\n"
     "a blade their key files joined into one.",
     "  memblade keygen blade.key\n"
     "  memblade keygen --tenant sales sales.key"},
    {.name = "bench", .summary = "Run a benchmark"},
    {.name = "plan", .summary = "Estimate what a memory blade would save"},
};

const struct command_help *help_find(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        if (strcmp(commands[i].name, name) == 0)
            return &commands[i];
    return NULL;
}

const char *help_nearest_command(const char *name)
{
    const char *known[COUNT_OF(commands)];
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        known[i] = commands[i].name;
    return nearest_word(name, known, COUNT_OF(known));
}

void help_print_commands(FILE *out)
{
    fputs("Usage: memblade COMMAND [OPTION...]\n\n"
          "Keeps the hot pages of VMs and programs in local memory, and the rest on a\n"
          "memory blade, with identical pages stored once.\n\nCommands:\n",
          out);
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        fprintf(out, "  %-8s%s\n", commands[i].name, commands[i].summary);
    fputs("\nExamples:\n"
          "  memblade doctor\n"
          "  memblade run --slowdown 5% -- qemu-system-x86_64 -m 256 disk.img\n\n"
          "See 'memblade COMMAND --help', 'memblade --version' and memblade(1).\n",
          out);
}

static void print_options(const char *heading, unsigned scopes)
{
    if (scopes)
        printf("\n%s:\n", heading);
    options_print(option_table, scopes);
}

void help_print(const struct command_help *command)
{
    unsigned for_host = command->scopes & FOR_GUEST ? FOR_HOST | FOR_CONFIG : 0;
    unsigned for_blade = command->scopes & FOR_HOST ? FOR_POOL : 0;
    printf("Usage: memblade %s %s\n\n%s.\n%s\n", command->name, command->usage, command->summary,
           command->details);
    print_options("Options", command->scopes & ~for_host & ~for_blade);
    print_options("Options of the private host", for_host);
    print_options("Options of the embedded blade", for_blade);
    if (command->scopes & (FOR_POOL | FOR_SET))
        puts("\nSizes are binary, such as 512M or 1.5G. A bare number is bytes.");
    printf("\nExamples:\n%s\n", command->examples);
}
