/* Mapping a user's buffer, which here is in the kernel's address space already. */
#ifndef BUSDMA_KIT_SYS_BUF_H
#define BUSDMA_KIT_SYS_BUF_H

#include <sys/bio.h>

#include <vm/uma.h>

struct buf {
	caddr_t b_data;
	void *b_saveaddr, *b_caller1;
	long b_bufsize;
	int b_iocmd;
};

extern uma_zone_t pbuf_zone;
#define getpbuf(count) ((struct buf *)uma_zalloc(pbuf_zone, M_WAITOK | M_ZERO))
#define relpbuf(buf, count) uma_zfree(pbuf_zone, buf)

/* No process is ever swapped out. */
#define PHOLD(proc) ((void)(proc))
#define PRELE(proc) ((void)(proc))
#define BUF_KERNPROC(buf) ((void)(buf))

static inline int
vmapbuf(struct buf *buf, void *address, size_t len, int map __unused)
{
	buf->b_data = address;
	buf->b_bufsize = (long)len;
	return (address == NULL ? -1 : 0);
}
#if __FreeBSD_version < 1202000 || (__FreeBSD_version >= 1300000 && __FreeBSD_version < 1300124)
#define vmapbuf(buf, map) vmapbuf(buf, (buf)->b_data, (size_t)(buf)->b_bufsize, map)
#endif
#define vunmapbuf(buf) ((void)((buf)->b_data = NULL))

#endif
