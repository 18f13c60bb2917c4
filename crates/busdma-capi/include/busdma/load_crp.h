/* Loading a crypto request. It uses crp_buf and the cb_ fields, and what mbufs, uios and pages need. */
#ifndef BUSDMA_LOAD_CRP_H
#define BUSDMA_LOAD_CRP_H

#include <busdma/load_mbuf.h>
#include <busdma/load_pages.h>
#include <busdma/load_uio.h>
#ifndef BUSDMA_OWN_LAYOUTS
#include <opencrypto/cryptodev.h>
#endif

BUSDMA_INLINE struct busdma_source
busdma_crypto_source(const struct crypto_buffer *cb)
{
	if (cb == NULL)
		return (busdma_invalid_source());
	if (cb->cb_type == CRYPTO_BUF_CONTIG && cb->cb_buf_len >= 0)
		return (busdma_virtual_source(cb->cb_buf, (size_t)cb->cb_buf_len));
	if (cb->cb_type == CRYPTO_BUF_UIO)
		return (busdma_uio_source(cb->cb_uio));
	if (cb->cb_type == CRYPTO_BUF_MBUF || cb->cb_type == CRYPTO_BUF_SINGLE_MBUF) {
		struct busdma_source source = busdma_mbuf_source(cb->cb_mbuf);

		source.number = cb->cb_type == CRYPTO_BUF_SINGLE_MBUF;
		return (source);
	}
	if (cb->cb_type == CRYPTO_BUF_VMPAGE && cb->cb_vm_page_offset >= 0 && cb->cb_vm_page_len >= 0)
		return (busdma_pages_source(cb->cb_vm_page, (size_t)cb->cb_vm_page_offset,
		    (size_t)cb->cb_vm_page_len));
	return (busdma_invalid_source());
}

/* These loads are never deferred. */
BUSDMA_INLINE int
busdma_load_crp_buffer_at(bus_dma_tag_t dmat, bus_dmamap_t map, const struct crypto_buffer *cb,
    bus_dmamap_callback_t *callback, void *arg, int flags, const char *site)
{
	return (busdma_load_and_call(dmat, map, busdma_crypto_source(cb), callback, arg,
	    flags | BUS_DMA_NOWAIT, site));
}

BUSDMA_INLINE int
bus_dmamap_load_crp_buffer(bus_dma_tag_t dmat, bus_dmamap_t map, struct crypto_buffer *cb,
    bus_dmamap_callback_t *callback, void *arg, int flags)
{
	return (busdma_load_crp_buffer_at(dmat, map, cb, callback, arg, flags, NULL));
}
#define bus_dmamap_load_crp_buffer(...) busdma_load_crp_buffer_at(__VA_ARGS__, BUSDMA_LOAD_SITE)

BUSDMA_INLINE int
busdma_load_crp_at(bus_dma_tag_t dmat, bus_dmamap_t map, const struct cryptop *crp,
    bus_dmamap_callback_t *callback, void *arg, int flags, const char *site)
{
	return (busdma_load_crp_buffer_at(dmat, map, crp == NULL ? NULL : &crp->crp_buf, callback, arg,
	    flags, site));
}

/* Loads the request's input buffer. */
BUSDMA_INLINE int
bus_dmamap_load_crp(bus_dma_tag_t dmat, bus_dmamap_t map, struct cryptop *crp,
    bus_dmamap_callback_t *callback, void *arg, int flags)
{
	return (busdma_load_crp_at(dmat, map, crp, callback, arg, flags, NULL));
}
#define bus_dmamap_load_crp(...) busdma_load_crp_at(__VA_ARGS__, BUSDMA_LOAD_SITE)

#endif
