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

struct image {
    uintptr_t base;
    const Elf64_Sym *symbols;
    const char *names;
    const uint32_t *hash;
    const Elf64_Half *versions;
    const Elf64_Rela *relocations[2]; /* of calls, and the others */
    size_t relocation_bytes[2];
};

extern const Elf64_Ehdr __ehdr_start __attribute__((visibility("hidden"))); /* NOLINT: ld's name */

extern const char _end[] __attribute__((visibility("hidden"))); /* NOLINT: ld's name */

static struct image libc_image;

/* What follows `start` in `text`, or NULL. Until libc_load() is done, libc cannot be called. */
static const char *after(const char *text, const char *start)
{
    for (; *start; text++, start++)
        if (*text != *start)
            return NULL;
    return text;
}

static bool is_same(const char *text, const char *other)
{
    const char *rest = after(text, other);
    return rest && !*rest;
}

static struct link_map *find_library(const char *name_start)
{
    for (struct link_map *map = _r_debug.r_map; map; map = map->l_next) {
        const char *file_name = map->l_name;
        for (const char *at = map->l_name; *at; at++)
            file_name = *at == '/' ? at + 1 : file_name;
        if (after(file_name, name_start))
            return map;
    }
    return NULL;
}

static void read_image(struct image *image, uintptr_t base, const Elf64_Dyn *entry)
{
    image->base = base;
    /* The loader has already turned these into addresses. */
    for (; entry->d_tag != DT_NULL; entry++) {
        const void *address = (const void *)entry->d_un.d_ptr;
        if (entry->d_tag == DT_SYMTAB)
            image->symbols = address;
        else if (entry->d_tag == DT_STRTAB)
            image->names = address;
        else if (entry->d_tag == DT_GNU_HASH)
            image->hash = address;
        else if (entry->d_tag == DT_VERSYM)
            image->versions = address;
        else if (entry->d_tag == DT_JMPREL || entry->d_tag == DT_RELA)
            image->relocations[entry->d_tag == DT_RELA] = address;
        else if (entry->d_tag == DT_PLTRELSZ || entry->d_tag == DT_RELASZ)
            image->relocation_bytes[entry->d_tag == DT_RELASZ] = entry->d_un.d_val;
    }
}

static struct symbol locate(const Elf64_Sym *symbol)
{
    void *address = (void *)(libc_image.base + symbol->st_value);
    if (ELF64_ST_TYPE(symbol->st_info) == STT_GNU_IFUNC)
        return (struct symbol){((void *(*)(void))address)(), 0};
    return (struct symbol){address, symbol->st_size};
}

struct symbol libc_find(const char *name)
{
    const struct image *image = &libc_image;
    if (!image->hash || !image->symbols || !image->names || !image->versions)
        return (struct symbol){0};
    uint32_t hash = 5381;
    for (const char *letter = name; *letter; letter++)
        hash = hash * 33 + (uint8_t)*letter;
    uint32_t bucket_count = image->hash[0], first_symbol = image->hash[1];
    const uint32_t *buckets = image->hash + 4 + 2 * (size_t)image->hash[2];
    const uint32_t *chains = buckets + bucket_count - first_symbol;
    for (uint32_t i = buckets[hash % bucket_count]; i >= first_symbol; i++) {
        if (!(image->versions[i] & HIDDEN_VERSION) &&
            is_same(image->names + image->symbols[i].st_name, name))
            return locate(&image->symbols[i]);
        if (chains[i] & 1)
            break;
    }
    return (struct symbol){0};
}

static bool is_read_only_once_relocated(uintptr_t offset)
{
    const Elf64_Phdr *segments = (const void *)((const char *)&__ehdr_start + __ehdr_start.e_phoff);
    for (size_t i = 0; i < __ehdr_start.e_phnum; i++)
        if (segments[i].p_type == PT_GNU_RELRO)
            return offset >= page_floor(segments[i].p_vaddr) &&
                   offset < page_floor(segments[i].p_vaddr + segments[i].p_memsz);
    return false;
}

static void bind_to_libc(const struct image *agent, const Elf64_Rela *relocation)
{
    const Elf64_Sym *symbol = &agent->symbols[ELF64_R_SYM(relocation->r_info)];
    if (symbol->st_shndx != SHN_UNDEF || ELF64_ST_TYPE(symbol->st_info) != STT_FUNC)
        return;
    void **slot = (void **)(agent->base + relocation->r_offset);
    void *definition = libc_find(agent->names + symbol->st_name).address;
    if (!definition || *slot == definition ||
        SYS(mprotect, page_floor((uintptr_t)slot), PAGE_BYTES, PROT_READ | PROT_WRITE) < 0)
        return;
    *slot = definition;
    if (is_read_only_once_relocated(relocation->r_offset))
        SYS(mprotect, page_floor((uintptr_t)slot), PAGE_BYTES, PROT_READ);
}

void libc_load(void)
{
    static struct image agent;
    const struct link_map *map = find_library("libc.so.6");
    if (!map)
        return;
    read_image(&libc_image, map->l_addr, map->l_ld);
    read_image(&agent, (uintptr_t)&__ehdr_start, _DYNAMIC);
    for (size_t table = 0; agent.symbols && table < COUNT_OF(agent.relocations); table++)
        for (size_t i = 0; i < agent.relocation_bytes[table] / sizeof(Elf64_Rela); i++)
            bind_to_libc(&agent, &agent.relocations[table][i]);
    libc.clone = libc_find("clone").address;
    libc.bare_fork = libc_find("_Fork").address;
}

uintptr_t libc_skip_agent(uintptr_t address)
{
    uintptr_t end = page_ceiling((uintptr_t)_end);
    return (uintptr_t)&__ehdr_start <= address && address < end ? end : address;
}

bool libc_has_neighbour(const char *name_start)
{
    return find_library(name_start) != NULL;
}

void libc_hide_agent(void)
{
    for (struct link_map *map = _r_debug.r_map; map; map = map->l_next)
        if (map->l_ld == _DYNAMIC)
            map->l_name += strlen(map->l_name);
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

bool libc_replace(const struct replacement *replacements, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        uint8_t code[JUMP_BYTES];
        machine_encode_jump(code, replacements[i].function);
        struct symbol symbol = libc_find(replacements[i].name);
        if (symbol.size < sizeof(code) || !overwrite(symbol.address, code, sizeof(code)))
            return false;
    }
    return true;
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
