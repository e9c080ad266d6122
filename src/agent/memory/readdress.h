#pragma once

#include "agent/core/states.h"

/* Tells whatever keeps a page's bytes or awaits them where the page is now; 0 if nowhere. */
void page_readdress(const struct page *page, uintptr_t old_address, uintptr_t address);
