/* Your FreeBSD tree's header, or with no tree the library's plain CCB. */
#ifndef BUSDMA_KIT_CAM_CAM_CCB_H
#define BUSDMA_KIT_CAM_CAM_CCB_H

#if !__has_include(<cam/scsi/scsi_all.h>)
#include_next <cam/cam_ccb.h>
#else

#include <machine/bus.h>

/* The library's header has no such neighbour, so this path leads past it to the tree's. */
#include <cam/scsi/../cam_ccb.h>

/* Now the library's loader can be compiled. From FreeBSD 14 on, CAM has its own memdesc_ccb(). */
#undef bus_dmamap_load_ccb
#define BUSDMA_KIT_HAS_CCB
#define memdesc_ccb busdma_kit_memdesc_ccb
#include <busdma/load_ccb.h>
#undef memdesc_ccb

__attribute__((__weak__)) int
busdma_kit_load_ccb(bus_dma_tag_t tag, bus_dmamap_t map, const union ccb *ccb, bus_dmamap_callback_t *callback,
    void *arg, int flags, const char *site)
{
	return (busdma_load_ccb_at(tag, map, ccb, callback, arg, flags, site));
}

#endif

#endif
