/* What commands ask of a host. A request is one JSON message on the host's SOCK_SEQPACKET socket:
 *
 *   {"protocol": 1, "op": "stat"}
 *   {"protocol": 1, "op": "set", "local_bytes": N}
 *   {"protocol": 1, "op": "drain", "blade": URI}    answered once the blade is empty
 *   {"protocol": 1, "op": "undrain", "blade": URI}
 *   {"protocol": 1, "op": "lost", "blade": URI}
 *
 * A host of release 0.1 refuses these two:
 *
 *   {"protocol": 1, "op": "foresee", "blade": URI}  answered with the "guests" that "lost" would
 * hurt
 *   {"protocol": 1, "op": "steer", ...}             answered with the "pids" of the guests named
 *
 * "steer" has "slowdown" and "home". For the host it also has "local_bytes", "local_auto",
 * "keep_free_bytes" and "keep_free_hundredths"; for a "guest", "min_bytes", "max_bytes" and
 * "weight".
 *
 * The answer is a JSON object in a memfd, since it can outgrow a message. A refusal has "error".
 */
#pragma once

#include <jansson.h>

#include "base/util.h"

#define CONTROL_PROTOCOL 1

/* Adds "protocol" to `request` and takes it over. Returns the answer, or NULL with the cause and
 * the fix in `error`. `patience_ns` of 0 waits for ever. */
json_t *control_call(const char *socket, json_t *request, uint64_t patience_ns, char *error,
                     size_t error_room);
/* Takes `answer` over. 0 or negative errno. */
int control_answer(int socket, json_t *answer);
/* Words for a negative errno met on the way to the host on `socket`: the cause and the fix. */
void control_explain(const char *socket, int cause, char *error, size_t room);
