/*
 * Loading a CCB. It uses ccb_h.func_code and .flags, and the data_ptr, dxfer_len and sglist_cnt of
 * csio, ctio and ataio; and those of nvmeio if XPT_NVME_IO is a macro.
 */
#ifndef BUSDMA_LOAD_CCB_H
#define BUSDMA_LOAD_CCB_H

#include <busdma/load_bio.h>
#ifndef BUSDMA_OWN_LAYOUTS
#include <cam/cam_ccb.h>
#endif

/* `count` is negative for a request that cannot have a list. */
BUSDMA_INLINE struct busdma_source
busdma_cam_source(const union ccb *ccb, const void *data, size_t len, int count)
{
	switch (ccb->ccb_h.flags & CAM_DATA_MASK) {
	case CAM_DATA_VADDR:
		return (busdma_virtual_source(data, len));
	case CAM_DATA_PADDR:
		return (busdma_physical_source((uintptr_t)data, len));
	case CAM_DATA_SG:
		return (busdma_list_source(BUSDMA_VIRTUAL, data, count, len));
	case CAM_DATA_SG_PADDR:
		return (busdma_list_source(BUSDMA_PHYSICAL, data, count, SIZE_MAX));
	case CAM_DATA_BIO:
		return (busdma_bio_source((const struct bio *)data));
	default:
		return (busdma_invalid_source());
	}
}

BUSDMA_INLINE struct busdma_source
busdma_ccb_source(const union ccb *ccb)
{
	if (ccb == NULL)
		return (busdma_invalid_source());
	if (ccb->ccb_h.func_code == XPT_SCSI_IO)
		return (busdma_cam_source(ccb, ccb->csio.data_ptr, ccb->csio.dxfer_len,
		    ccb->csio.sglist_cnt));
	if (ccb->ccb_h.func_code == XPT_CONT_TARGET_IO)
		return (busdma_cam_source(ccb, ccb->ctio.data_ptr, ccb->ctio.dxfer_len,
		    ccb->ctio.sglist_cnt));
	if (ccb->ccb_h.func_code == XPT_ATA_IO)
		return (busdma_cam_source(ccb, ccb->ataio.data_ptr, ccb->ataio.dxfer_len, -1));
/* FreeBSD's own header has the codes as enumerators, and is known by the second macro. */
#if defined(XPT_NVME_IO) || defined(CTS_NVME_VALID_SPEC)
	if (ccb->ccb_h.func_code == XPT_NVME_IO || ccb->ccb_h.func_code == XPT_NVME_ADMIN)
		return (busdma_cam_source(ccb, ccb->nvmeio.data_ptr, ccb->nvmeio.dxfer_len,
		    ccb->nvmeio.sglist_cnt));
#endif
	return (busdma_invalid_source());
}

BUSDMA_INLINE struct memdesc
memdesc_ccb(union ccb *ccb)
{
	return (busdma_memdesc(busdma_ccb_source(ccb)));
}

/* A request with no data leaves the map unloaded, because drivers do not unload after one. */
BUSDMA_INLINE int
busdma_load_ccb_at(bus_dma_tag_t dmat, bus_dmamap_t map, const union ccb *ccb,
    bus_dmamap_callback_t *callback, void *arg, int flags, const char *site)
{
	if (dmat != NULL && map != NULL && ccb != NULL && callback != NULL &&
	    (ccb->ccb_h.flags & CAM_DIR_MASK) == CAM_DIR_NONE) {
		bus_dma_segment_t none = { 0, 0 };

		callback(arg, &none, 0, 0);
		return (0);
	}
	return (busdma_load_pages_and_call(dmat, map, busdma_ccb_source(ccb), callback, arg, flags, site));
}

BUSDMA_INLINE int
bus_dmamap_load_ccb(bus_dma_tag_t dmat, bus_dmamap_t map, union ccb *ccb,
    bus_dmamap_callback_t *callback, void *arg, int flags)
{
	return (busdma_load_ccb_at(dmat, map, ccb, callback, arg, flags, NULL));
}
#define bus_dmamap_load_ccb(...) busdma_load_ccb_at(__VA_ARGS__, BUSDMA_LOAD_SITE)

#endif
