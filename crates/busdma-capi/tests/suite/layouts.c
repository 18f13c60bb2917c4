/* A port's own structures, in other orders and with other types and numbers than ours. */
#define BUSDMA_OWN_LAYOUTS
#include "rig.h"

struct mbuf {
	char storage[40];
	struct { short rcvif, len; } m_pkthdr;
	short m_len;
	void *m_data;
	struct mbuf *m_next;
};

struct iovec { unsigned int iov_len; char *iov_base; };
enum { UIO_SYSSPACE = 7, UIO_USERSPACE };
struct uio { size_t uio_resid; char uio_segflg; short uio_iovcnt; struct iovec uio_iov[2]; };
#define BUSDMA_UIO_SPACE(uio) (uio)

typedef const struct frame { uint64_t number; } *vm_page_t;
#define VM_PAGE_TO_PHYS(page) ((page)->number * PAGE)
#define BIO_UNMAPPED 0x4000
struct bio { char bio_ma_n; vm_page_t bio_ma[2]; int bio_bcount, bio_ma_offset, bio_flags; void *bio_data; };

enum { XPT_SCSI_IO = 1, XPT_ATA_IO, XPT_CONT_TARGET_IO };
enum { CAM_DATA_VADDR = 1, CAM_DATA_PADDR, CAM_DATA_SG, CAM_DATA_SG_PADDR, CAM_DATA_BIO, CAM_DATA_MASK = 7 };
enum { CAM_DIR_NONE = 8, CAM_DIR_MASK = 24 };
struct header { char flags, func_code; };
union ccb {
	struct header ccb_h;
	struct { struct header h; int sglist_cnt; size_t dxfer_len; void *data_ptr; } csio;
	struct { struct header h; void *data_ptr; char sglist_cnt; int dxfer_len; } ctio;
	struct { struct header h; char registers[20]; short dxfer_len; void *data_ptr; } ataio;
};

#include <sys/memdesc.h>

TEST_EVERYWHERE(a_ports_own_structures_load)
{
	bus_dma_tag_t tag = TAG(BD_FLAGS(0));
	bus_dmamap_t map = new_map(tag);
	struct result result = { 0 };
	char *buf = pages(2);

	struct mbuf second = { .m_data = buf + 30, .m_len = 5000 };
	struct mbuf first = { .m_pkthdr = { 0, 5030 }, .m_data = buf, .m_len = 30, .m_next = &second };
	OK(bus_dmamap_load_mbuf(tag, map, &first, record2, &result, 0));
	EQUAL(result.mapsize, 5030);
	check_sent(tag, map, &result, buf, 5030);

	struct uio uio = { 25, UIO_USERSPACE, 2, { { 10, buf + 1 }, { 20, buf + 11 } } };
	OK(bus_dmamap_load_uio(tag, map, &uio, record2, &result, 0));
	check_sent(tag, map, &result, buf + 1, 25);

	const struct frame frames[] = { { busdma_sim_physical(DEVICE, buf) / PAGE },
		{ busdma_sim_physical(DEVICE, buf + PAGE) / PAGE } };
	struct bio bio = { 2, { &frames[0], &frames[1] }, 200, 4000, BIO_UNMAPPED, NULL };
	OK(bus_dmamap_load_bio(tag, map, &bio, record, &result, 0));
	check_sent(tag, map, &result, buf + 4000, 200);

	bus_dma_segment_t list = { (uintptr_t)buf, 200 };
	union ccb ccbs[] = {
		{ .csio = { { CAM_DATA_BIO, XPT_SCSI_IO }, 0, 0, &bio } },
		{ .ctio = { { CAM_DATA_SG, XPT_CONT_TARGET_IO }, &list, 1, 200 } },
		{ .ataio = { { CAM_DATA_VADDR, XPT_ATA_IO }, "", 200, buf } },
	};
	for (int i = 0; i < 3; i++) {
		OK(bus_dmamap_load_ccb(tag, map, &ccbs[i], record, &result, 0));
		check_sent(tag, map, &result, i == 0 ? buf + 4000 : buf, 200);
	}
}
