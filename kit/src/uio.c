/* uio(9). The user's address space is the kernel's. */
#include <sys/systm.h>
#include <sys/uio.h>

int
uiomove(void *buf, int len, struct uio *uio)
{
	for (char *bytes = buf; len > 0 && uio->uio_resid > 0;) {
		KASSERT(uio->uio_iovcnt > 0, ("a uio's uio_resid is more than its vectors hold"));
		struct iovec *iov = uio->uio_iov;
		size_t count = ulmin(iov->iov_len, (size_t)lmin(len, uio->uio_resid));

		if (count == 0) {
			uio->uio_iov++;
			uio->uio_iovcnt--;
			continue;
		}
		if (uio->uio_segflg != UIO_NOCOPY) {
			if (iov->iov_base == NULL)
				return (EFAULT);
			if (uio->uio_rw == UIO_READ)
				memcpy(iov->iov_base, bytes, count);
			else
				memcpy(bytes, iov->iov_base, count);
		}
		iov->iov_base = (void *)((uintptr_t)iov->iov_base + count);
		iov->iov_len -= count;
		uio->uio_offset += (int64_t)count;
		uio->uio_resid -= (ptrdiff_t)count;
		bytes += count;
		len -= (int)count;
	}
	return (0);
}

int
uiomove_frombuf(void *buf, int len, struct uio *uio)
{
	if (uio->uio_offset < 0 || uio->uio_resid < 0)
		return (EINVAL);
	if (uio->uio_offset >= len)
		return (0);
	return (uiomove((char *)buf + uio->uio_offset, len - (int)uio->uio_offset, uio));
}
