/*
 * A tree's CCB needs much of CAM, which most files that include <machine/bus.h> do not want. So until
 * <cam/cam_ccb.h> has been included, a load goes to the copy in some file that has included it.
 */
#if defined(BUSDMA_KIT_HAS_CCB) || !__has_include(<cam/scsi/scsi_all.h>)
#include_next <busdma/load_ccb.h>
#elif !defined(bus_dmamap_load_ccb)

#include <busdma/load_bio.h>

union ccb;

__attribute__((__weak__)) int busdma_kit_load_ccb(bus_dma_tag_t tag, bus_dmamap_t map, const union ccb *ccb,
    bus_dmamap_callback_t *callback, void *arg, int flags, const char *site);
#define bus_dmamap_load_ccb(...) busdma_kit_load_ccb(__VA_ARGS__, BUSDMA_SITE)
struct memdesc memdesc_ccb(union ccb *ccb);

#endif
