#include "store/machine.h"

#include <dirent.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <xxhash.h>

#include "base/file.h"

void machine_read_boot_id(char boot_id[BOOT_ID_BYTES])
{
    const char *pretended = getenv("MEMBLADE_BOOT_ID");
    memset(boot_id, 0, BOOT_ID_BYTES);
    if (pretended)
        snprintf(boot_id, BOOT_ID_BYTES, "%s", pretended);
    else
        file_read_text("/proc/sys/kernel/random/boot_id", boot_id, BOOT_ID_BYTES);
}

static uint64_t mix_text(uint64_t hash, const char *text)
{
    return XXH3_64bits_withSeed(text, strlen(text), hash);
}

static uint64_t mix_file(uint64_t hash, const char *path)
{
    char text[256] = "";
    file_read_text(path, text, sizeof(text));
    return mix_text(hash, text);
}

static const char *card_file(char path[PATH_MAX], const char *card, const char *name)
{
    snprintf(path, PATH_MAX, "/sys/class/net/%s/%s", card, name);
    return path;
}

/* A sum, since their order may change. Addresses that software has made up or set do not count. */
static uint64_t hash_cards(void)
{
    DIR *folder = opendir("/sys/class/net");
    if (!folder)
        return 0;
    uint64_t sum = 0;
    char path[PATH_MAX];
    for (const struct dirent *entry; (entry = readdir(folder));)
        if (access(card_file(path, entry->d_name, "device"), F_OK) == 0 &&
            file_read_number(card_file(path, entry->d_name, "addr_assign_type"), "") == 0)
            sum += mix_file(0, card_file(path, entry->d_name, "address"));
    closedir(folder);
    return sum;
}

uint64_t machine_fingerprint(void)
{
    char name[HOST_NAME_MAX + 1] = "";
    gethostname(name, sizeof(name) - 1);
    const char *pretended = getenv("MEMBLADE_HARDWARE_ID");
    uint64_t hardware = pretended ? mix_text(0, pretended)
                                  : mix_file(hash_cards(), "/sys/class/dmi/id/product_uuid");
    return mix_text(mix_file(hardware, "/etc/machine-id"), name);
}
