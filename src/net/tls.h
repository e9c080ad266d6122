/* TLS 1.3 with pre-shared keys and an ephemeral key exchange. There are no certificates. */
#pragma once

#include <sys/types.h>

#include "net/buffer.h"
#include "net/key.h"

#define TLS_FIRST_BYTE 0x16 /* of a handshake; no plain message starts with it */

struct wire_keys;
struct wire_tls;

/* Logs and returns NULL if the file cannot be used. A client uses only the first key. */
struct wire_keys *wire_keys_open(const char *path, bool is_server);
void wire_keys_close(struct wire_keys *keys);

/* Records come from `pull`, which behaves as a link's receive, and are appended to `sealed`. */
struct wire_tls *wire_tls_open(struct wire_keys *keys, ssize_t (*pull)(void *, void *, size_t),
                               void *user, struct wire_buffer *sealed);
void wire_tls_close(struct wire_tls *tls);

/* As a link's receive. A failed handshake is -EKEYREJECTED, and a forged record -EBADMSG. */
ssize_t wire_tls_read(struct wire_tls *tls, void *data, size_t room);
/* Seals all of it; or -EAGAIN during the handshake, or an error as above. */
int wire_tls_write(struct wire_tls *tls, const void *data, size_t length);

/* On a server: the key that the peer has proved to hold, or NULL. */
const struct key *wire_tls_peer(const struct wire_tls *tls, bool *is_first);
