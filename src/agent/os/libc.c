#include "agent/os/libc.h"

#include <elf.h>
#include <fcntl.h>
#include <link.h>
#include <string.h>
#include <sys/mman.h>

#include "agent/os/addresses.h"
#include "agent/os/x86_64.h"
#include "base/syscall.h"

#define HIDDEN_VERSION 0x8000

struct libc libc;

static struct {
    uintptr_t base;
    const Elf64_Sym *symbols;
    const char *names;
    const uint32_t *hash;
    const Elf64_Half *versions;
} image;

static void read_dynamic_section(const Elf64_Dyn *entry)
{
    /* The loader has already turned these into addresses. */
    for (; entry->d_tag != DT_NULL; entry++) {
        const void *address = (const void *)entry->d_un.d_ptr;
        if (entry->d_tag == DT_SYMTAB)
            image.symbols = address;
        else if (entry->d_tag == DT_STRTAB)
            image.names = address;
        else if (entry->d_tag == DT_GNU_HASH)
            image.hash = address;
        else if (entry->d_tag == DT_VERSYM)
            image.versions = address;
    }
}

static void find_image(void)
{
    for (const struct link_map *map = _r_debug.r_map; map && !image.base; map = map->l_next) {
        const char *slash = strrchr(map->l_name, '/');
        if (slash && strcmp(slash, "/libc.so.6") == 0) {
            read_dynamic_section(map->l_ld);
            image.base = map->l_addr;
        }
    }
}

struct symbol libc_find(const char *name)
{
    find_image();
    if (!image.hash || !image.symbols || !image.names || !image.versions)
        return (struct symbol){0};
    uint32_t hash = 5381;
    for (const char *letter = name; *letter; letter++)
        hash = hash * 33 + (uint8_t)*letter;
    uint32_t bucket_count = image.hash[0], first_symbol = image.hash[1];
    const uint32_t *buckets = image.hash + 4 + 2 * (size_t)image.hash[2];
    const uint32_t *chains = buckets + bucket_count - first_symbol;
    for (uint32_t i = buckets[hash % bucket_count]; i >= first_symbol; i++) {
        const Elf64_Sym *symbol = &image.symbols[i];
        if (!(image.versions[i] & HIDDEN_VERSION) &&
            strcmp(image.names + symbol->st_name, name) == 0)
            return (struct symbol){(void *)(image.base + symbol->st_value), symbol->st_size};
        if (chains[i] & 1)
            break;
    }
    return (struct symbol){0};
}

void libc_load(void)
{
    libc.clone = libc_find("clone").address;
    libc.bare_fork = libc_find("_Fork").address;
}

static bool overwrite(void *code, const void *bytes, size_t length)
{
    uintptr_t start = page_floor((uintptr_t)code);
    size_t span = page_ceiling((uintptr_t)code + length) - start;
    if (SYS(mprotect, start, span, PROT_READ | PROT_WRITE | PROT_EXEC) == 0) {
        memcpy(code, bytes, length);
        return SYS(mprotect, start, span, PROT_READ | PROT_EXEC) == 0;
    }
    /* Some sandboxes forbid writable code, but still let a debugger's writes through. */
    long fd = SYS(open, "/proc/self/mem", O_WRONLY | O_CLOEXEC);
    long written = SYS(pwrite64, fd, bytes, length, code);
    SYS(close, fd);
    return written == (long)length;
}

bool libc_replace(const char *name, void (*replacement)(void))
{
    uint8_t code[JUMP_BYTES];
    machine_encode_jump(code, replacement);
    struct symbol symbol = libc_find(name);
    return symbol.size >= sizeof(code) && overwrite(symbol.address, code, sizeof(code));
}

bool libc_redirect_fork(pid_t (*replacement)(void))
{
    struct symbol fork = libc_find("fork");
    uint8_t *code = fork.address, call[CALL_BYTES];
    size_t redirected = 0;
    for (size_t i = 0; i + CALL_BYTES <= fork.size; i++) {
        if (!machine_is_call_to(&code[i], (uintptr_t)libc.bare_fork))
            continue;
        if (!machine_encode_call(call, (uintptr_t)&code[i], (uintptr_t)replacement) ||
            !overwrite(&code[i], call, sizeof(call)))
            return false;
        redirected++;
    }
    return redirected > 0;
}
