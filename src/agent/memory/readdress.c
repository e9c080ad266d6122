#include "agent/memory/readdress.h"

#include "agent/client/requests.h"
#include "agent/core/parking.h"
#include "agent/memory/staging.h"
#include "agent/os/uffd.h"

void page_readdress(const struct page *page, uintptr_t old_address, uintptr_t address)
{
    if (page->state == PAGE_STAGED)
        staging_readdress(page, address);
    if (page->state == PAGE_PARKED)
        parking_readdress(page, address);
    if (page->state == PAGE_LEAVING || page->state == PAGE_FETCHING)
        request_item_of(page)->address = address;
    if (page->state == PAGE_FETCHING)
        uffd_wake(old_address, PAGE_BYTES);
}
