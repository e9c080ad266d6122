#include "net/tls.h"

#include <errno.h>
#include <openssl/err.h>
#include <openssl/sha.h>
#include <openssl/ssl.h>
#include <stdlib.h>
#include <string.h>

#include "base/log.h"

#define IDENTITY_BYTES 32
#define READ_AHEAD_BYTES 65536

struct wire_keys {
    struct key_ring ring;
    char (*identities)[IDENTITY_BYTES + 1];
    bool is_server;
    SSL_CTX *context;
    BIO_METHOD *method;
};

struct wire_tls {
    struct wire_keys *keys;
    SSL *ssl;
    ssize_t (*pull)(void *user, void *data, size_t room);
    void *user;
    struct wire_buffer *sealed;
    ssize_t last_pull;
    const struct key *offered;
    bool established;
};

/* The identity travels in the clear, so it is a digest that tells nothing, not the key's name. */
static void derive_identity(const struct key *key, char identity[IDENTITY_BYTES + 1])
{
    uint8_t input[16 + KEY_BYTES] = "memblade key id";
    uint8_t digest[SHA256_DIGEST_LENGTH];
    memcpy(input + 16, key->secret, KEY_BYTES);
    SHA256(input, sizeof(input), digest);
    explicit_bzero(input, sizeof(input));
    OPENSSL_buf2hexstr_ex(identity, IDENTITY_BYTES + 1, NULL, digest, IDENTITY_BYTES / 2, '\0');
}

static SSL_SESSION *session_for(SSL *ssl, const struct key *key)
{
    static const uint8_t aes_128_gcm_sha256[] = {0x13, 0x01};
    SSL_SESSION *session = SSL_SESSION_new();
    if (session && SSL_SESSION_set1_master_key(session, key->secret, KEY_BYTES) &&
        SSL_SESSION_set_cipher(session, SSL_CIPHER_find(ssl, aes_128_gcm_sha256)) &&
        SSL_SESSION_set_protocol_version(session, TLS1_3_VERSION))
        return session;
    SSL_SESSION_free(session);
    return NULL;
}

static int offer_key(SSL *ssl, const EVP_MD *digest, const uint8_t **identity, size_t *length,
                     SSL_SESSION **session)
{
    (void)digest;
    const struct wire_tls *tls = SSL_get_app_data(ssl);
    *identity = (const uint8_t *)tls->keys->identities[0];
    *length = IDENTITY_BYTES;
    *session = session_for(ssl, &tls->keys->ring.keys[0]);
    return *session != NULL;
}

static int find_key(SSL *ssl, const uint8_t *identity, size_t length, SSL_SESSION **session)
{
    struct wire_tls *tls = SSL_get_app_data(ssl);
    *session = NULL;
    for (size_t i = 0; length == IDENTITY_BYTES && i < tls->keys->ring.count; i++) {
        if (memcmp(identity, tls->keys->identities[i], IDENTITY_BYTES) == 0) {
            tls->offered = &tls->keys->ring.keys[i];
            *session = session_for(ssl, tls->offered);
            break;
        }
    }
    return *session != NULL;
}

static int bio_read(BIO *bio, char *data, int room)
{
    struct wire_tls *tls = BIO_get_data(bio);
    tls->last_pull = tls->pull(tls->user, data, (size_t)room);
    BIO_clear_retry_flags(bio);
    if (tls->last_pull == -EAGAIN)
        BIO_set_retry_read(bio);
    return tls->last_pull < 0 ? -1 : (int)tls->last_pull;
}

static int bio_write(BIO *bio, const char *data, int length)
{
    struct wire_tls *tls = BIO_get_data(bio);
    wire_buffer_append(tls->sealed, data, (size_t)length);
    return length;
}

static long bio_control(BIO *bio, int command, long number, void *pointer)
{
    (void)bio, (void)number, (void)pointer;
    return command == BIO_CTRL_FLUSH;
}

static bool configure(struct wire_keys *keys)
{
    SSL_CTX *context = SSL_CTX_new(keys->is_server ? TLS_server_method() : TLS_client_method());
    keys->context = context;
    keys->method = BIO_meth_new(BIO_TYPE_SOURCE_SINK, "memblade link");
    if (!context || !keys->method)
        return false;
    BIO_meth_set_read(keys->method, bio_read);
    BIO_meth_set_write(keys->method, bio_write);
    BIO_meth_set_ctrl(keys->method, bio_control);
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    SSL_CTX_set_num_tickets(context, 0);
    SSL_CTX_set_read_ahead(context, 1);
    SSL_CTX_set_default_read_buffer_len(context, READ_AHEAD_BYTES);
    if (keys->is_server) {
        SSL_CTX_set_psk_find_session_callback(context, find_key);
    } else {
        SSL_CTX_set_psk_use_session_callback(context, offer_key);
        SSL_CTX_set_verify(context, SSL_VERIFY_PEER, NULL); /* and no certificate is trusted */
    }
    return SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) &&
           SSL_CTX_set_ciphersuites(context, "TLS_AES_128_GCM_SHA256");
}

struct wire_keys *wire_keys_open(const char *path, bool is_server)
{
    struct wire_keys *keys = must_allocate(1, sizeof(*keys));
    keys->is_server = is_server;
    if (!key_ring_load(&keys->ring, path)) {
        free(keys);
        return NULL;
    }
    keys->identities = must_allocate(keys->ring.count, sizeof(*keys->identities));
    for (size_t i = 0; i < keys->ring.count; i++)
        derive_identity(&keys->ring.keys[i], keys->identities[i]);
    if (configure(keys))
        return keys;
    log_error("OpenSSL cannot provide TLS 1.3: %s", ERR_error_string(ERR_get_error(), NULL));
    wire_keys_close(keys);
    return NULL;
}

void wire_keys_close(struct wire_keys *keys)
{
    if (!keys)
        return;
    SSL_CTX_free(keys->context);
    BIO_meth_free(keys->method);
    key_ring_clear(&keys->ring);
    free(keys->identities);
    free(keys);
}

struct wire_tls *wire_tls_open(struct wire_keys *keys, ssize_t (*pull)(void *, void *, size_t),
                               void *user, struct wire_buffer *sealed)
{
    struct wire_tls *tls = must_allocate(1, sizeof(*tls));
    *tls = (struct wire_tls){
        .keys = keys, .pull = pull, .user = user, .sealed = sealed, .last_pull = -EAGAIN};
    tls->ssl = SSL_new(keys->context);
    BIO *bio = BIO_new(keys->method);
    if (!tls->ssl || !bio)
        log_fatal("out of memory for a TLS connection");
    BIO_set_data(bio, tls);
    BIO_set_init(bio, 1);
    SSL_set_bio(tls->ssl, bio, bio);
    SSL_set_app_data(tls->ssl, tls);
    if (keys->is_server)
        SSL_set_accept_state(tls->ssl);
    else
        SSL_set_connect_state(tls->ssl);
    return tls;
}

void wire_tls_close(struct wire_tls *tls)
{
    SSL_free(tls->ssl);
    free(tls);
}

static int explain(struct wire_tls *tls, int result)
{
    int reason = SSL_get_error(tls->ssl, result);
    if (reason == SSL_ERROR_WANT_READ)
        return -EAGAIN;
    ERR_clear_error();
    if (reason == SSL_ERROR_ZERO_RETURN || tls->last_pull == 0)
        return -ECONNRESET;
    if (tls->last_pull < 0 && tls->last_pull != -EAGAIN)
        return (int)tls->last_pull;
    return tls->established ? -EBADMSG : -EKEYREJECTED;
}

static int establish(struct wire_tls *tls)
{
    if (tls->established)
        return 0;
    ERR_clear_error();
    int result = SSL_do_handshake(tls->ssl);
    if (result != 1)
        return explain(tls, result);
    tls->established = SSL_session_reused(tls->ssl); /* which means that the key was used */
    return tls->established ? 0 : -EKEYREJECTED;
}

ssize_t wire_tls_read(struct wire_tls *tls, void *data, size_t room)
{
    int error = establish(tls);
    if (error)
        return error;
    size_t length;
    return SSL_read_ex(tls->ssl, data, room, &length) ? (ssize_t)length : explain(tls, 0);
}

int wire_tls_write(struct wire_tls *tls, const void *data, size_t length)
{
    int error = establish(tls);
    if (error)
        return error;
    size_t written;
    return SSL_write_ex(tls->ssl, data, length, &written) ? 0 : explain(tls, 0);
}

const struct key *wire_tls_peer(const struct wire_tls *tls, bool *is_first)
{
    *is_first = tls->offered == tls->keys->ring.keys;
    return tls->established ? tls->offered : NULL;
}
