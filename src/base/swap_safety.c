#include "base/swap_safety.h"

#include <link.h>
#include <linux/capability.h>
#include <malloc.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/log.h"
#include "base/page.h"

#define STACK_BYTES KIB(256)
#define HEAP_PIECE_BYTES KIB(64)

/* Under a limit, locking might succeed now and make a later mapping fail. */
static bool may_lock_without_limit(void)
{
    struct rlimit unlimited = {RLIM_INFINITY, RLIM_INFINITY};
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct held[_LINUX_CAPABILITY_U32S_3] = {0};
    return setrlimit(RLIMIT_MEMLOCK, &unlimited) == 0 ||
           (syscall(SYS_capget, &header, held) == 0 && held[0].effective >> CAP_IPC_LOCK & 1);
}

void swap_safety_populate(const void *start, size_t length, bool for_writing)
{
    size_t skew = (uintptr_t)start % PAGE_BYTES;
    madvise((char *)start - skew, length + skew,
            for_writing ? MADV_POPULATE_WRITE : MADV_POPULATE_READ);
}

static int populate_object(struct dl_phdr_info *object, size_t size, void *unused)
{
    (void)size, (void)unused;
    for (size_t i = 0; i < object->dlpi_phnum; i++) {
        const ElfW(Phdr) *segment = &object->dlpi_phdr[i];
        if (segment->p_type != PT_LOAD)
            continue;
        const char *start = (const char *)(object->dlpi_addr + segment->p_vaddr);
        swap_safety_populate(start, segment->p_memsz, false);
        if (segment->p_flags & PF_W) /* the bss: the data before it may be read-only by now */
            swap_safety_populate(start + segment->p_filesz, segment->p_memsz - segment->p_filesz,
                                 true);
    }
    return 0;
}

__attribute__((noinline)) static void grow_stack(void)
{
    volatile char room[STACK_BYTES];
    for (size_t end = sizeof(room); end > 0; end -= PAGE_BYTES)
        room[end - 1] = 0;
}

unsigned swap_safety_begin(void)
{
    unsigned risks = prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0) == 0 ? 0 : SWAP_RISK_NOT_FLUSHER;
    /* On fault only, since tables are mapped at their largest size and are mostly holes. */
    if (!may_lock_without_limit() || mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) != 0)
        return risks | SWAP_RISK_NOT_LOCKED;
    dl_iterate_phdr(populate_object, NULL);
    grow_stack();
    return risks;
}

void swap_safety_end(void)
{
    munlockall();
    prctl(PR_SET_IO_FLUSHER, 0, 0, 0, 0);
    malloc_trim(0);
}

void swap_safety_reserve_heap(size_t length)
{
    /* Small pieces come from the heap, which is told to keep them once they are free. */
    mallopt(M_TRIM_THRESHOLD, (int)(4 * length));
    size_t count = length / HEAP_PIECE_BYTES;
    void **pieces = must_allocate(count, sizeof(*pieces));
    for (size_t i = 0; i < count; i++) {
        pieces[i] = must_resize(NULL, 1, HEAP_PIECE_BYTES);
        swap_safety_populate(pieces[i], HEAP_PIECE_BYTES, true);
    }
    mallopt(M_MMAP_THRESHOLD, (int)(length / 2));
    for (size_t i = 0; i < count; i++)
        free(pieces[i]);
    free(pieces);
}

const char *swap_safety_advice(unsigned risks)
{
    if (risks == SWAP_RISK_NOT_LOCKED)
        return "cannot lock its memory; give it LimitMEMLOCK=infinity or CAP_IPC_LOCK";
    if (risks == SWAP_RISK_NOT_FLUSHER)
        return "cannot set PR_SET_IO_FLUSHER; give it CAP_SYS_RESOURCE";
    return "can neither lock its memory nor set PR_SET_IO_FLUSHER; give it CAP_SYS_RESOURCE";
}
