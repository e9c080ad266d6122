#include "content.h"

#include <string.h>

#include "report.h"

#define WORD_BYTES sizeof(uint64_t)

static const char zeros[PAGE_BYTES];

uint64_t content_checksum(struct content content)
{
    return (content.first + 1) * 0x9e3779b97f4a7c15;
}

void content_write(void *page, struct content content)
{
    memset(page, 0, PAGE_BYTES);
    memcpy(page, &content.first, WORD_BYTES);
    memcpy((char *)page + PAGE_BYTES - WORD_BYTES, &content.last, WORD_BYTES);
}

struct content content_read(const void *page)
{
    struct content content;
    memcpy(&content.first, page, WORD_BYTES);
    memcpy(&content.last, (const char *)page + PAGE_BYTES - WORD_BYTES, WORD_BYTES);
    require(memcmp((const char *)page + WORD_BYTES, zeros, PAGE_BYTES - 2 * WORD_BYTES) == 0,
            "a page has bytes that nobody wrote");
    return content;
}

uint64_t page_checksum(const void *page)
{
    return content_checksum(content_read(page));
}

bool page_is_zero(const void *page)
{
    return memcmp(page, zeros, PAGE_BYTES) == 0;
}
