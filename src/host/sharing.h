/* A guest's offers and share requests. Hashes find candidates; only equal bytes share a frame. */
#pragma once

#include "host/guest.h"

void sharing_serve(struct guest *guest, const struct request *request);
