/* A plain uio. It is not in <sys/uio.h>, because that header is the host's. */
#ifndef BUSDMA_UIO_H
#define BUSDMA_UIO_H

#include <sys/proc.h>

#if __STDC_HOSTED__
#include <sys/uio.h>
#else
struct iovec {
	void *iov_base;
	size_t iov_len;
};
#endif

enum uio_rw { UIO_READ, UIO_WRITE };
enum uio_seg { UIO_USERSPACE, UIO_SYSSPACE, UIO_NOCOPY };

struct uio {
	struct iovec *uio_iov;
	int uio_iovcnt;
	int64_t uio_offset;
	ptrdiff_t uio_resid;
	enum uio_seg uio_segflg;
	enum uio_rw uio_rw;
	struct thread *uio_td;
};

#endif
