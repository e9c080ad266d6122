/* A direct read takes no lock. It reads the slot's record, whose generation shows whether the
 * slot is still the one that was put, and then the bytes it points to. The blade may move or free
 * those bytes in between; the checksum catches that. pread() is used because touching a hole
 * through a mapping would allocate memory. */
#include "proto/arena_read.h"

#include <errno.h>
#include <lz4.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "proto/arena_format.h"

#define DELAY_WORD 0
#define ATTEMPTS 2 /* compaction may move a slot under the first */

bool slot_unpack(const void *stored, uint32_t length, void *page)
{
    if (length != PAGE_BYTES)
        return LZ4_decompress_safe(stored, page, (int)length, PAGE_BYTES) == PAGE_BYTES;
    memcpy(page, stored, PAGE_BYTES);
    return true;
}

static bool read_exactly(int fd, void *data, size_t length, uint64_t offset)
{
    return pread(fd, data, length, (off_t)offset) == (ssize_t)length;
}

int arena_reader_open(struct arena_reader *reader, int fd)
{
    struct arena_header header;
    ssize_t length = pread(fd, &header, sizeof(header), 0);
    if (length < 0)
        return -errno;
    if (length != sizeof(header) || header.magic != ARENA_MAGIC || header.version != ARENA_VERSION)
        return -EPROTO;
    reader->fd = fd;
    reader->private_words[DELAY_WORD] = min_u64(header.read_delay_ns, MILLISECONDS(1));
    return 0;
}

static bool read_slot(int fd, uint64_t place, void *page)
{
    uint64_t word;
    if (!read_exactly(fd, &word, sizeof(word), place_record_offset(place)))
        return false;
    uint32_t length = slot_length(word);
    if (slot_generation(word) != slot_generation(place) || !slot_length_is_valid(length))
        return false;
    if (length == PAGE_BYTES)
        return read_exactly(fd, page, PAGE_BYTES, slot_offset(word));
    char packed[ARENA_MAX_PACKED_BYTES];
    return read_exactly(fd, packed, length, slot_offset(word)) && slot_unpack(packed, length, page);
}

bool arena_read(struct arena_reader *reader, uint64_t place, uint64_t checksum, void *page)
{
    uint64_t delay_ns = reader->private_words[DELAY_WORD];
    if (delay_ns) {
        uint64_t due_ns = now_ns() + delay_ns;
        while (now_ns() < due_ns)
            continue;
    }
    for (int attempt = 0; place && attempt < ATTEMPTS; attempt++)
        if (read_slot(reader->fd, place, page) && page_checksum(page) == checksum)
            return true;
    return false;
}
