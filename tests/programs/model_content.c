/* The model's operations that read and write, directly and through system calls. */
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <unistd.h>

#include "model.h"

#define COPY_PAGES ((size_t)8)
/* Duplicates are runs cut from one sequence, which is the same in every process. */
#define SEQUENCE_KEY 0x1000
#define SEQUENCE_PAGES 96

static uint64_t unique_key(const struct step *step)
{
    return roll(step, UINT64_MAX) | 1;
}

bool op_read(struct step *step)
{
    verify_readable(*step);
    return true;
}

static void limit_to_buffer(struct step *step)
{
    if (step->count > COPY_PAGES)
        step->count = COPY_PAGES;
}

static void copy_through_file(const struct step *step, void *to, const void *from, size_t bytes)
{
    REQUIRE(pwrite(step->worker->file, from, bytes, 0) == (ssize_t)bytes);
    REQUIRE(pread(step->worker->file, to, bytes, 0) == (ssize_t)bytes);
}

/* The pipe holds references to the pages themselves. */
static void copy_through_pipe(void *to, const struct iovec *from)
{
    int ends[2];
    REQUIRE(pipe(ends) == 0);
    REQUIRE(vmsplice(ends[1], from, 1, 0) == (ssize_t)from->iov_len);
    REQUIRE(read(ends[0], to, from->iov_len) == (ssize_t)from->iov_len);
    close(ends[0]);
    close(ends[1]);
}

bool op_copy_out(struct step *step)
{
    _Alignas(PAGE) char buffer[COPY_PAGES * PAGE];
    if (!narrow(step, READABLE, 0))
        return false;
    limit_to_buffer(step);
    struct iovec ours = {buffer, step_bytes(step)}, theirs = {step_start(step), step_bytes(step)};
    switch (roll(step, 4)) {
    case 0:
        REQUIRE(process_vm_readv(getpid(), &ours, 1, &theirs, 1, 0) == (ssize_t)ours.iov_len);
        break;
    case 1:
        copy_through_pipe(buffer, &theirs);
        break;
    default:
        copy_through_file(step, buffer, theirs.iov_base, theirs.iov_len);
    }
    verify_at(step, buffer);
    return true;
}

/* What the program may not do must still fail. */
bool op_probe(struct step *step)
{
    int file = step->worker->file;
    limit_to_buffer(step);
    for (size_t i = 0; i < step->count; i++) {
        unsigned flags = step_pages(step)[i].flags;
        char *address = step_start(step) + i * PAGE;
        REQUIRE((msync(address, PAGE, MS_ASYNC) == 0) == !!(flags & MAPPED));
        if (!(flags & READABLE))
            REQUIRE(pwrite(file, address, 1, 0) < 0 && errno == EFAULT);
        if (!(flags & WRITABLE))
            REQUIRE(pread(file, address, 1, 0) < 0 && errno == EFAULT);
    }
    return true;
}

static void note_content(const struct step *step, size_t i, uint64_t key)
{
    step_pages(step)[i].content = (struct content){.key = key};
    step_pages(step)[i].flags &= ~FREED;
}

static bool write_keys(struct step *step, uint64_t base, uint64_t from, uint64_t period)
{
    if (!narrow(step, WRITABLE, 0))
        return false;
    for (size_t i = 0; i < step->count; i++) {
        uint64_t key = base + (from + i) % period;
        fill_page(step_start(step) + i * PAGE, key);
        note_content(step, i, key);
    }
    record(step);
    return true;
}

bool op_write(struct step *step)
{
    return write_keys(step, unique_key(step), 0, ZONE_PAGES);
}

bool op_duplicate(struct step *step)
{
    uint64_t period = roll(step, 16) ? SEQUENCE_PAGES : 1;
    return write_keys(step, SEQUENCE_KEY, roll(step, period), period);
}

bool op_zero(struct step *step)
{
    return write_keys(step, 0, 0, 1);
}

/* Writes part of a page without reading it, so the rest must come from wherever the page was. */
static void patch_page(const struct step *step, size_t i, bool by_system_call)
{
    struct page *page = &step_pages(step)[i];
    struct content *content = &page->content;
    if (!content->patch_words) {
        content->patch_first = 1 + roll(step, PAGE_WORDS - 1);
        content->patch_words = 1 + roll(step, PAGE_WORDS - content->patch_first);
    }
    content->patch_key = unique_key(step);

    uint64_t words[PAGE_WORDS], *memory = (uint64_t *)(step_start(step) + i * PAGE);
    size_t first = content->patch_first, bytes = content->patch_words * sizeof(*words);
    render(content, words);
    if (by_system_call)
        copy_through_file(step, memory + first, words + first, bytes);
    else
        memcpy(memory + first, words + first, bytes);

    /* The write settles whether a freed page was dropped. No patch covers the first word. */
    if ((page->flags & FREED) && *(volatile uint64_t *)memory == 0)
        content->key = 0;
    page->flags &= ~FREED;
}

bool op_patch(struct step *step)
{
    if (!narrow(step, WRITABLE, 0))
        return false;
    limit_to_buffer(step);
    for (size_t i = 0; i < step->count; i++)
        patch_page(step, i, false);
    record(step);
    return true;
}

static void copy_in_whole_pages(const struct step *step)
{
    uint64_t buffer[COPY_PAGES * PAGE_WORDS], key = unique_key(step);
    struct iovec ours = {buffer, step_bytes(step)}, theirs = {step_start(step), step_bytes(step)};
    fill_pages(buffer, step->count, key);
    if (roll(step, 2))
        REQUIRE(process_vm_writev(getpid(), &ours, 1, &theirs, 1, 0) == (ssize_t)ours.iov_len);
    else
        copy_through_file(step, theirs.iov_base, buffer, theirs.iov_len);
    for (size_t i = 0; i < step->count; i++)
        note_content(step, i, key + i);
}

bool op_copy_in(struct step *step)
{
    if (!narrow(step, WRITABLE, 0))
        return false;
    limit_to_buffer(step);
    if (roll(step, 2))
        copy_in_whole_pages(step);
    else
        for (size_t i = 0; i < step->count; i++)
            patch_page(step, i, true);
    record(step);
    return true;
}
