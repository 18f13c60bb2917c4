/* devfs_set_cdevpriv(9). */
#include <sys/conf.h>

static _Thread_local struct open_file {
	void *data;
	d_priv_dtor_t *destructor;
} file;

int
devfs_set_cdevpriv(void *data, d_priv_dtor_t *destructor)
{
	if (file.destructor != NULL)
		return (EBUSY);
	file = (struct open_file){ data, destructor };
	return (0);
}

int
devfs_get_cdevpriv(void **datap)
{
	if (file.destructor == NULL)
		return (ENOENT);
	*datap = file.data;
	return (0);
}

void
devfs_clear_cdevpriv(void)
{
	const struct open_file closed = file;

	file = (struct open_file){ NULL, NULL };
	if (closed.destructor != NULL)
		closed.destructor(closed.data);
}
