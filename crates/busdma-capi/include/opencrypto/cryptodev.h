/* A plain crypto request's buffers, for programs that have none of their own. */
#ifndef BUSDMA_OPENCRYPTO_CRYPTODEV_H
#define BUSDMA_OPENCRYPTO_CRYPTODEV_H

#include <sys/bio.h>

enum crypto_buffer_type {
	CRYPTO_BUF_NONE,
	CRYPTO_BUF_CONTIG,
	CRYPTO_BUF_UIO,
	CRYPTO_BUF_MBUF,
	CRYPTO_BUF_VMPAGE,
	CRYPTO_BUF_SINGLE_MBUF
};

/* The type says which of the other fields count. */
struct crypto_buffer {
	enum crypto_buffer_type cb_type;
	char *cb_buf;
	int cb_buf_len;
	struct uio *cb_uio;
	struct mbuf *cb_mbuf;
	vm_page_t *cb_vm_page;
	int cb_vm_page_len;
	int cb_vm_page_offset;
};

struct cryptop {
	struct crypto_buffer crp_buf;
	struct crypto_buffer crp_obuf;
};

#endif
