/* Where a page's way back begins: deciding, by its state, how a fault is served. */
#pragma once

#include "base/util.h"

/* Serves the queued faults that can be served now. False if one should be tried again soon. */
bool faults_serve(void);
/* False: try again. */
bool faults_serve_mover(uintptr_t address);

/* Maps a page again whose bytes are still in this process. False: try later. */
bool faults_turn_back(uintptr_t address);
